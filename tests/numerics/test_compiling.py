"""Numba's cache on disk."""

import shutil
import subprocess
import sys

from pymc_rb.numerics import compiling

CALLER = """
from numerics.compiling import compiled
from constants import VALUE

@compiled
def read():
    return VALUE

print(read(), sum(read.stats.cache_hits.values()))
"""


def test_the_cache_is_used_until_any_file_of_the_package_changes(tmp_path):
    (tmp_path / "numerics").mkdir()
    shutil.copy(compiling.__file__, tmp_path / "numerics")
    (tmp_path / "caller.py").write_text(CALLER)

    def value_and_hits(value):
        (tmp_path / "constants.py").write_text(f"VALUE = {value}")
        return subprocess.check_output([sys.executable, "-B", "caller.py"], cwd=tmp_path).split()

    assert value_and_hits(1) == [b"1", b"0"]
    assert value_and_hits(1) == [b"1", b"1"]
    assert value_and_hits(2) == [b"2", b"0"]
