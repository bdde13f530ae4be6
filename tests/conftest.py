import os
from functools import partial
from importlib.util import find_spec

import pytest

from sparsefrechet import planner
from sparsefrechet.methods import short
from sparsefrechet.solvers import cholmod, rslab

OPTIONAL = {"cholmod": cholmod.available, "rslab": rslab.available}
OPTIONAL |= {name: partial(find_spec, name) for name in ("jax", "torch")}


def pytest_configure(config):
    for extra in OPTIONAL:
        config.addinivalue_line("markers", f"{extra}: needs the extra [{extra}]")


def pytest_runtest_setup(item):
    for extra, available in OPTIONAL.items():
        if item.get_closest_marker(extra) and not available():
            stop = pytest.fail if os.environ.get("SPARSEFRECHET_REQUIRE_EXTRAS") else pytest.skip
            stop(f"the extra [{extra}] is not installed")


@pytest.fixture
def only(monkeypatch):
    """Let the planner use the methods of one name, and no other."""
    every = planner.METHODS

    def restrict(name):
        table = {kind: [each for each in row if each.name in (name, "by parts")] for kind, row in every.items()}
        monkeypatch.setattr(planner, "METHODS", table)
        monkeypatch.setattr(short, "solve", lambda problem: None)

    return restrict
