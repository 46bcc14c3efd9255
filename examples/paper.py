"""Every experiment of Douc and Robert (2011): Tables 1 to 6, two figures, the geometric example.

docs/paper.md discusses the output. The figures need matplotlib.
"""

import argparse
import logging
import warnings

import numpy as np
import pymc as pm
from paper_values import EXACT, PUBLISHED
from pima_probit import pima_model
from scipy import stats

import pymc_rb as rb


def run(model, draws, chains=2, **step_args):
    """Sample with k = inf and the proposal exactly as given, after a burn-in."""
    step = rb.RBMetropolis(k=np.inf, tune=False, model=model, **step_args)
    return rb.sample(
        draws, tune=500, chains=chains, step=step, model=model, random_seed=1, quiet=True
    )


def accepted_values(idata, *names):
    """Return the sojourns, and the named variables' value in each."""
    table = rb.sojourns(idata)
    return table, *(idata["posterior"][n].values[table["chain"], table["draw"]] for n in names)


def variance_ratios(weight, table, functions):
    return [np.var(weight * h) / np.var(table["n"] * h) for h in functions]


def toy_functions(table, z, threshold):
    return [z, z**2, z > threshold, table["alpha0"]]


def extra_cost(table):
    """The median, mean, 80% and 90% points of xi's extra proposals, and the ratio of costs."""
    extra = table["evaluations"] - table["n"] - 1  # the 1 is alpha0's
    return [
        extra.median(),
        extra.mean(),
        *extra.quantile([0.8, 0.9]),
        1 + extra.sum() / table["n"].sum(),
    ]


def normal_model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def random_walk(scale):
    return {"scaling": scale}


def cauchy_proposal(scale):
    return {"proposal": rb.IndependentProposal(stats.cauchy(0, scale))}


def normal_tables(draws):
    """Tables 1 and 2 (random walk) and 3 and 4 (Cauchy independence sampler)."""
    model, tables = normal_model(), {name: {} for name in "1234"}
    for ratios, costs, proposal in (("1", "2", random_walk), ("3", "4", cauchy_proposal)):
        for tau in PUBLISHED[ratios]:
            table, z = accepted_values(run(model, draws, **proposal(tau)), "x")
            tables[ratios][tau] = variance_ratios(table["xi"], table, toy_functions(table, z, 0))
            tables[costs][tau] = extra_cost(table)
    return tables


def exponential_tables(draws):
    """Table 5: Exp(1) from Exp(mu), where p(z) is known and so is the ideal weight 1 / p."""
    with pm.Model() as model:
        pm.Exponential("x", 1.0)
    tables = {"5": {}, "5, ideal weight": {}}
    for mu in PUBLISHED["5"]:
        proposal = rb.IndependentProposal(stats.expon(scale=1 / mu))
        table, z = accepted_values(run(model, draws, proposal=proposal), "x")
        functions, p = toy_functions(table, z, 1), 1 - (1 - mu) * np.exp(-mu * z)
        tables["5"][mu] = variance_ratios(table["xi"], table, functions)
        tables["5, ideal weight"][mu] = variance_ratios(1 / p, table, functions)
    return tables


def pima_tables(draws):
    """Table 6. The control variate's row is the share of variance that regression leaves."""
    model, tables = pima_model(), {"6": {}, "6, control variate": {}}
    for tau in PUBLISHED["6"]:
        table, intercept, slope = accepted_values(
            run(model, draws, scaling=tau), "intercept", "slope"
        )
        functions, xi = [intercept, slope, slope > 0.5], table["xi"]
        tables["6"][tau] = variance_ratios(xi, table, functions)
        tables["6, control variate"][tau] = [
            1 - np.corrcoef(xi * h, xi * table["alpha0"])[0, 1] ** 2 for h in functions
        ]
    return tables


class OneStep:
    """Up or down by one. At 0, going down means staying, so the walk is symmetric."""

    def propose(self, x, rng):
        return np.maximum(x + (1 if rng.random() < 0.5 else -1), 0)

    def logpdf(self, y, x):
        return np.log(0.5)


def geometric_example(draws):
    """Return, by beta, ours and then the closed forms of p, r, and Var(n) - Var(xi)."""
    with pm.Model() as model:
        success = pm.Data("beta", 0.5)
        pm.NegativeBinomial("x", n=1, p=success)  # the geometric that starts at 0
    rows = {}
    for beta in (0.174, 0.5, 0.772):
        pm.set_data({"beta": beta}, model=model)
        table = rb.sojourns(run(model, draws, proposal=OneStep()))
        alpha0, p, r = table["alpha0"], 1 - beta / 2, 1 - beta + beta**2 / 2
        ours = alpha0.mean(), (alpha0**2).mean(), table["n"].var() - table["xi"].var()
        rows[beta] = ours, (p, r, (p - r) / (2 * p - r) * (2 - p) / p**2)
    return rows


def save_figures(path, chains):
    """Figures 1 and 2: running estimates of E[x] = 0, with their 90% bands."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    cases = {"Random walk, scale 10": random_walk(10), "Cauchy(0, 0.25)": cauchy_proposal(0.25)}
    looks = {"plain": ("gold", "saddlebrown"), "rb": ("grey", "deeppink")}
    for ax, (title, step_args) in zip(axes, cases.items(), strict=True):
        idata = run(normal_model(), 1000, chains, **step_args)
        x = idata["posterior"]["x"].values
        for method, (faint, strong) in looks.items():
            weights = rb.weights(idata, method).values
            with np.errstate(invalid="ignore"):  # a first weight may be 0
                running = np.cumsum(weights * x, axis=1) / np.cumsum(weights, axis=1)
            ax.plot(running.T, color=faint, lw=0.3, alpha=0.4)
            lower, upper = np.quantile(running, [0.05, 0.95], axis=0)
            ax.plot(lower, color=strong, label=f"{method}: 90% of {chains} runs", zorder=3)
            ax.plot(upper, color=strong, zorder=3)
        ax.set(title=title, xlabel="draws", ylim=(-1, 1))
    axes[0].set_ylabel("estimate of E[x]")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def print_table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for key, cells in rows.items():
        texts = (" ".join(f"{v:.3f}" if 0 < v < 1 else f"{v:.3g}" for v in cell) for cell in cells)
        print(f"| {key} | {' | '.join(texts)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="far fewer draws")
    parser.add_argument("--picture", default="paper.png", help="where to save the figures")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", rb.ReliabilityWarning)  # these proposals are poor on purpose

    draws = 10_000 if arguments.quick else 500_000
    tables = normal_tables(draws) | exponential_tables(draws) | pima_tables(draws // 2)
    for name, ours in tables.items():
        reference = "simulated" if name[0] == "6" else "exact"
        sources = {"ours": ours, reference: EXACT.get(name), "published": PUBLISHED[name]}
        sources = {label: source for label, source in sources.items() if source}
        rows = {key: [source[key] for source in sources.values()] for key in ours}
        print_table(f"Table {name}", ["mu" if name[0] == "5" else "tau", *sources], rows)
    print_table("Geometric example", ["beta", "ours", "exact"], geometric_example(draws // 5))
    save_figures(arguments.picture, 25 if arguments.quick else 250)


if __name__ == "__main__":
    main()
