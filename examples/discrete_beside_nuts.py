"""An unknown population size under RBMetropolis, with the chance of being seen under NUTS.

The five survey counts are made up.
"""

import pymc as pm

import pymc_rb as rb

COUNTS = [21, 25, 19, 27, 23]


def main():
    with pm.Model():
        size = pm.Poisson("size", 50)
        seen = pm.Beta("seen", 10, 10)
        pm.Binomial("count", size, seen, observed=COUNTS)
        # PyMC gives the other variables to NUTS.
        idata = pm.sample(5000, chains=4, step=rb.RBMetropolis([size]), random_seed=1)
    print(rb.summary(idata))


if __name__ == "__main__":
    main()
