"""Rao-Blackwellized and calibrated Metropolis for PyMC: more precision from the same run."""

from importlib.metadata import version

from pymc_rb.driver.failures import ChainError
from pymc_rb.driver.sample import sample
from pymc_rb.model.black_box import black_box
from pymc_rb.moves.proposals import IndependentProposal, Proposal
from pymc_rb.reporting.attach import attach
from pymc_rb.reporting.estimates import expectation, quantile, weights
from pymc_rb.reporting.plots import plot_estimates, plot_posterior, plot_running, plot_weights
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
    "plot_estimates",
    "plot_posterior",
    "plot_running",
    "plot_weights",
    "quantile",
    "resample",
    "sample",
    "sojourns",
    "summary",
    "weights",
]
