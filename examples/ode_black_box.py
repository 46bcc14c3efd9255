"""A likelihood that PyTensor cannot see into: an epidemic model solved by SciPy.

The counts are simulated, from an infection rate of 1.5 and a recovery rate of 0.5.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy.integrate import odeint

import pymc_rb as rb

DAYS, POPULATION = np.arange(15.0), 1000


def infected(rates):
    def change(state, _day):
        infections = rates[0] * state[0] * state[1] / POPULATION
        return -infections, infections - rates[1] * state[1]

    return np.maximum(odeint(change, (POPULATION - 5, 5), DAYS)[:, 1], 1e-9)


class Epidemic(Op):
    def make_node(self, rates):
        return Apply(self, [pt.as_tensor(rates)], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = infected(inputs[0])


def main():
    counts = np.random.default_rng(1).poisson(infected([1.5, 0.5]))
    with pm.Model(coords={"process": ["infection", "recovery"]}):
        rates = pm.LogNormal("rate", 0, 1, dims="process")
        pm.Poisson("cases", Epidemic()(rates), observed=counts)
        pm.Deterministic("R0", rates[0] / rates[1])
        # Every solve is paid for, so none goes to xi or its control variate.
        idata = rb.sample(3000, chains=4, k=0, control_variate=False, random_seed=1)
    print(rb.summary(idata))


if __name__ == "__main__":
    main()
