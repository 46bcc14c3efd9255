"""The examples run as a user would run them, and print the right answers."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from helpers import LIMIT
from scipy import special, stats

EXAMPLES = Path(__file__).parent.parent / "examples"


def output_of(script, folder, *arguments):
    command = [sys.executable, EXAMPLES / script, *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def row_of(output, label):
    header = next(line for line in output.splitlines() if "mcse_mean" in line).split()
    row = next(line for line in output.splitlines() if line.startswith(label + " ")).split()
    return dict(zip(header, map(float, row[1:]), strict=True))


def assert_mean(output, label, truth):
    row = row_of(output, label)
    rounding = 5 * row["mcse_mean"] / 10
    assert abs(row["mean"] - truth) < LIMIT * row["mcse_mean"] + rounding


def test_pima(tmp_path):
    output = output_of("pima_probit.py", tmp_path)
    assert_mean(output, "intercept", -0.4818226)
    assert_mean(output, "slope", 0.4459519)
    tails = np.array(re.findall(r"= (0\.\d+) \+- (0\.\d+)", output), dtype=float)
    assert len(tails) == 4
    assert (np.abs(tails[:, 0] - 0.24726) < LIMIT * tails[:, 1]).all()
    assert (tmp_path / "pima.png").exists()


def test_paper_quick(tmp_path):
    output = output_of("paper.py", tmp_path, "--quick")
    tables = dict(part.split("\n", 1) for part in output.split("### ")[1:])
    assert len(tables) == 9
    assert (tmp_path / "paper.png").exists()
    gaps = []
    for title in ("Table 1", "Table 3", "Table 5", "Table 5, ideal weight", "Geometric example"):
        for line in tables[title].strip().splitlines()[2:]:
            ours, exact = (np.array(cell.split(), float) for cell in line.split("|")[2:4])
            gaps.append(np.mean(ours - exact))
    # A ratio of variances over some 5,000 heavy-tailed terms has a standard error near 0.03.
    assert np.abs(gaps).max() < LIMIT * 0.03
    assert abs(np.mean(gaps)) < LIMIT * stats.sem(gaps)


def test_ode(tmp_path):
    output = output_of("ode_black_box.py", tmp_path)
    for label, simulated in (("rate[infection]", 1.5), ("rate[recovery]", 0.5), ("R0", 3)):
        row = row_of(output, label)
        assert abs(row["mean"] - simulated) < LIMIT * row["sd"] < 0.3 * simulated


def test_discrete_beside_nuts(tmp_path):
    counts, size = np.array([21, 25, 19, 27, 23]), np.arange(27, 200)
    logs = stats.poisson.logpmf(size, 50) + np.log(special.comb(size[:, None], counts)).sum(1)
    logs += special.betaln(10 + counts.sum(), 10 + 5 * size - counts.sum())
    assert_mean(
        output_of("discrete_beside_nuts.py", tmp_path), "size", special.softmax(logs) @ size
    )
