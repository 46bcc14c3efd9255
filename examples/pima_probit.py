"""The probit of Douc and Robert (2011): diabetes on body mass index, for 332 Pima women.

The data and their credit are in data/. With matplotlib installed, this also saves a picture.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pymc as pm

import pymc_rb as rb

METHODS = ("plain", "rb", "rb_cv", "calibrated")


def pima_model():
    women = pd.read_csv(Path(__file__).parent / "data" / "pima_te.csv")
    bmi = ((women["bmi"] - women["bmi"].mean()) / women["bmi"].std()).to_numpy()
    with pm.Model() as model:
        intercept, slope = pm.Flat("intercept"), pm.Flat("slope")
        p = pm.math.invprobit(intercept + slope * bmi)
        pm.Bernoulli("diabetic", p, observed=women["type"] == "Yes")
    return model


def save_picture(idata, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3), layout="constrained")
    for plot, ax in zip((rb.plot_posterior, rb.plot_estimates, rb.plot_running), axes, strict=True):
        plot(idata, "slope", ax=ax)
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="pima.png", help="where to save the picture")
    arguments = parser.parse_args()

    with pima_model():
        idata = pm.sample(5000, chains=4, step=rb.RBMetropolis(), random_seed=1)

    print(rb.summary(idata))
    print("\nBy quadrature the means are -0.4818226 and 0.4459519, and P(slope > 0.5) is 0.24726.")
    for method in METHODS:
        tail = rb.expectation(idata, lambda posterior: posterior["slope"] > 0.5, method)
        print(f"{method:>10}: P(slope > 0.5) = {tail.estimate:.4f} +- {tail.mcse:.4f}")
    if find_spec("matplotlib"):
        save_picture(idata, arguments.picture)


if __name__ == "__main__":
    main()
