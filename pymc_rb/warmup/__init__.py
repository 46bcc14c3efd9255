"""The warm-up of a whole model: finding the posterior, then learning a proposal for it."""
