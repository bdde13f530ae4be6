import os

import pytest

from sparsefrechet import planner
from sparsefrechet.solvers import cholmod


def pytest_configure(config):
    config.addinivalue_line("markers", "cholmod: needs scikit-sparse")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cholmod") and not cholmod.available():
        if os.environ.get("SPARSEFRECHET_REQUIRE_CHOLMOD"):
            pytest.fail("CHOLMOD is required here, but scikit-sparse cannot be imported")
        pytest.skip("scikit-sparse is not installed")


@pytest.fixture
def only(monkeypatch):
    """Let the planner use the methods of one name, and no other."""
    every = planner.METHODS
    return lambda name: monkeypatch.setattr(planner, "METHODS", tuple(each for each in every if each.name == name))
