"""A hierarchical model around an ODE solver: six patients clear a drug, each at their own rate.

The solver returns each patient's curve, and PyMC has the priors and the noise. So the solver is
emulated, and the 17 parameters take about 1,500 solves for each patient. The data are simulated,
from typical rates of 1.2 for absorption and 2.5 for clearance, and a noise of 0.15.
"""

import numpy as np
import pymc as pm
from scipy.integrate import odeint

import pymc_rb as rb

HOURS, DOSES = np.array([0, 0.5, 1, 2, 3, 4, 6, 8]), [8.0, 8.0, 12.0, 12.0, 16.0, 16.0]


def concentration(rates, dose):
    """The drug passes from the gut to the blood. The enzyme that clears it saturates."""

    def change(amounts, _hour):
        absorbed = rates[0] * amounts[0]
        return -absorbed, absorbed - rates[1] * amounts[1] / (4 + amounts[1])

    return odeint(change, (dose, 0), HOURS)[1:, 1]


def main():
    rng = np.random.default_rng(1)
    simulated = np.array([1.2, 2.5]) * rng.lognormal(0, 0.25, (len(DOSES), 2))
    seen = rng.normal(list(map(concentration, simulated, DOSES)), 0.15)

    solve = rb.black_box(concentration, shape=len(HOURS) - 1)
    with pm.Model(coords={"patient": range(len(DOSES)), "process": ["absorption", "clearance"]}):
        typical = pm.LogNormal("typical", 0.5, 0.7, dims="process")
        spread = pm.HalfNormal("spread", 0.4, dims="process")
        rates = pm.LogNormal("rate", pm.math.log(typical), spread, dims=("patient", "process"))
        curves = pm.math.stack([solve(rates[i], dose) for i, dose in enumerate(DOSES)])
        pm.Normal("seen", curves, pm.HalfNormal("noise", 0.5), observed=seen)
        idata = rb.sample(ess=400, random_seed=1)
    print(rb.summary(idata, ["typical", "spread", "noise"]))


if __name__ == "__main__":
    main()
