"""Imports run downward, as docs/development.md lists the folders."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_folder_imports_only_from_those_listed_before_it():
    order = re.findall(r"^\| `(\w+)/`", (ROOT / "docs" / "development.md").read_text(), re.M)
    assert [file.name for file in (ROOT / "pymc_rb").glob("*.py")] == ["__init__.py"]
    for file in (ROOT / "pymc_rb").glob("*/**/*.py"):
        own = file.relative_to(ROOT / "pymc_rb").parts[0]
        imported = set(re.findall(r"^ *from pymc_rb\.(\w+)", file.read_text(), re.M))
        assert imported <= set(order[: order.index(own) + 1]), file


def test_a_worker_imports_nothing_heavy():
    code = "import sys, pymc_rb.boxes.workers.remote; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pymc", "pytensor", "numba", "scipy", "pandas"} & set(imported)
