"""Is the trend straight or curved? A Bayes factor for two black-box models.

The data are simulated, from a parabola.
"""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_rb as rb

X, NOISE = np.linspace(-1, 1, 20), 0.3
Y = 0.6 * X**2 + 0.5 * X + np.random.default_rng(1).normal(0, NOISE, len(X))


def log_likelihood(coefficients):
    return stats.norm.logpdf(Y, np.polyval(coefficients, X), NOISE).sum()


def main():
    evidence = {}
    for name, degree in (("line", 1), ("parabola", 2)):
        with pm.Model():
            coefficients = pm.Normal("coefficients", shape=degree + 1)
            pm.Potential("fit", rb.black_box(log_likelihood)(coefficients))
            found = evidence[name] = rb.log_evidence(rb.sample(chains=2, random_seed=1))
        print(f"{name}: log evidence {found.estimate:.4f} +- {found.mcse:.4f}")
    factor = np.exp(evidence["parabola"].estimate - evidence["line"].estimate)
    print(f"The data favour the parabola by a factor of {factor:.1f}.")


if __name__ == "__main__":
    main()
