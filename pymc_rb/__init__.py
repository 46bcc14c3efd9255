"""Metropolis for PyMC with a learned proposal and weighted draws: more precision per call."""

from importlib.metadata import version

from pymc_rb import old_pickles  # noqa: F401
from pymc_rb.driver.checkpoint.reading import read_checkpoint
from pymc_rb.driver.failures import ChainError
from pymc_rb.driver.sample import sample
from pymc_rb.model.black_boxes.op import black_box
from pymc_rb.moves.proposals import IndependentProposal, Proposal
from pymc_rb.plots.diagnostics import plot_estimates, plot_running, plot_weights
from pymc_rb.plots.marginals import plot_forest, plot_posterior
from pymc_rb.plots.pair import plot_pair
from pymc_rb.reporting.attach import attach
from pymc_rb.reporting.estimates import expectation, quantile, weights
from pymc_rb.reporting.evidence import log_evidence
from pymc_rb.reporting.reliability import ReliabilityWarning
from pymc_rb.reporting.resample import resample
from pymc_rb.reporting.sojourns import sojourns
from pymc_rb.reporting.summary import summary
from pymc_rb.step import RBMetropolis

__version__ = version("pymc-rb")
__all__ = [
    "ChainError",
    "IndependentProposal",
    "Proposal",
    "RBMetropolis",
    "ReliabilityWarning",
    "attach",
    "black_box",
    "expectation",
    "log_evidence",
    "plot_estimates",
    "plot_forest",
    "plot_pair",
    "plot_posterior",
    "plot_running",
    "plot_weights",
    "quantile",
    "read_checkpoint",
    "resample",
    "sample",
    "sojourns",
    "summary",
    "weights",
]
