from pymc_rb.sampling.proposals import IndependentProposal, Proposal
from pymc_rb.sampling.step import RBMetropolis
