"""A likelihood that PyTensor cannot see into: an epidemic model solved by SciPy.

The counts are simulated, from an infection rate of 1.5 and a recovery rate of 0.5.
"""

import numpy as np
import pymc as pm
from scipy.integrate import odeint

import pymc_rb as rb

DAYS, POPULATION = np.arange(15.0), 1000


def infected(rates):
    def change(state, _day):
        infections = rates[0] * state[0] * state[1] / POPULATION
        return -infections, infections - rates[1] * state[1]

    return np.maximum(odeint(change, (POPULATION - 5, 5), DAYS)[:, 1], 1e-9)


def main():
    counts = np.random.default_rng(1).poisson(infected([1.5, 0.5]))
    with pm.Model(coords={"process": ["infection", "recovery"]}):
        rates = pm.LogNormal("rate", 0, 1, dims="process")
        pm.Poisson("cases", rb.black_box(infected, shape=len(DAYS))(rates), observed=counts)
        pm.Deterministic("R0", rates[0] / rates[1])
        idata = rb.sample(1000, chains=2, random_seed=1)
    print(rb.summary(idata))


if __name__ == "__main__":
    main()
