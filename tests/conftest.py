import copy
import logging
import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the test workers already fill the cores
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _quiet_pymc(caplog):
    caplog.set_level(logging.WARNING, "pymc")


@pytest.fixture(scope="session")
def _regression():
    import helpers

    return helpers.run(helpers.regression_model(), 3000, discard_tuned_samples=False)


@pytest.fixture
def idata(_regression):
    """Four well-mixed chains on helpers.regression_model, to change at will."""
    return copy.deepcopy(_regression)
