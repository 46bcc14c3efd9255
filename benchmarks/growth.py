"""How calls, our own time and memory grow with a model's subjects and a box's inputs.

Each solver takes microseconds, so the time is ours. Every case runs in a process of its own, after
a small one that compiles our code. Prints the table of docs/comparison.md.
"""

import argparse
import logging
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from resource import RUSAGE_SELF, getrusage

import numpy as np
import pymc as pm
from tables import print_table, rounded

import pymc_rb as rb

TIMES = np.linspace(0.5, 4, 6)


def decay(x):
    return np.exp(x[..., :1] - np.exp(x[..., 1:]) * TIMES)


def subjects(count, in_one_call):
    seen = np.exp(-TIMES) + 0.1 * np.random.default_rng(0).normal(size=(count, len(TIMES)))
    own = pm.Normal("typical", shape=2) + 0.3 * pm.Normal("z", shape=(count, 2))
    if in_one_call:
        curves = rb.black_box(decay, seen.shape)(own)
    else:
        box = rb.black_box(decay, len(TIMES))
        curves = pm.math.stack([box(own[i]) for i in range(count)])
    pm.Normal("y", curves, 0.1, observed=seen)


def inputs(count):
    """Travel times through a medium, whose log slowness is a sum of so many waves."""
    depth, order = np.linspace(0, 1, 120), np.arange(1, count + 1)
    waves = 0.5 * np.cos(np.pi * np.outer(depth, order - 1)) / order

    def travel(x):
        return np.exp(waves @ x).cumsum()[9::10] / len(depth)

    rng = np.random.default_rng(0)
    seen = travel(rng.normal(size=count)) + 0.02 * rng.normal(size=12)
    pm.Normal("y", rb.black_box(travel, 12)(pm.Normal("x", shape=count)), 0.02, observed=seen)


CASES = {f"{count} inputs": (inputs, count) for count in (2, 4, 12, 40)}
CASES |= {f"{count} subjects in one call": (subjects, count, True) for count in (12, 120)}
CASES |= {f"{count} subjects, a box each": (subjects, count, False) for count in (12, 120)}


def measure(name):
    """Return the calls, the CPU seconds, and the process's peak memory in MB."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    build, *arguments = CASES[name]
    began = time.process_time()
    with pm.Model():
        build(*arguments)
        idata = rb.sample(ess=400, max_calls=20_000, cores=1, random_seed=1, quiet=True)
    cost = idata["rb_estimates"].attrs
    calls = cost["warmup_evaluations"] + cost["evaluations"]
    return calls, time.process_time() - began, getrusage(RUSAGE_SELF).ru_maxrss / 1024


def rows(names):
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        _, (_, least_seconds, least_memory) = pool.map(measure, ["2 inputs"] * 2)
        for name, (calls, seconds, memory) in zip(names, pool.map(measure, names), strict=True):
            yield [name, *rounded(calls, seconds, seconds / least_seconds, memory / least_memory)]
    print(f"The first case took {least_memory:.0f} MB.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    header = ["model", "calls", "seconds", "time over the first's", "memory over the first's"]
    print_table(header, rows(parser.parse_args().cases))
