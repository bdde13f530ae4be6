"""doctor --compile. Compiling all kernels takes too long here, so its list is compared with what real calls use."""

import gc
import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from numba.core.caching import NullCache

import sparsefrechet as sf
from sparsefrechet.cli import main, precompile
from sparsefrechet.kernels import kernel


def cached_kernels():
    found = (each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)
    return {each for each in found if each.__module__.startswith("sparsefrechet.") and each.stats.cache_path}


def check_the_forms_of_real_calls():
    A, b = sf.gallery.laplacian(30) + sp.eye_array(900), np.arange(900.0)
    for t in -0.1, -0.1j, -30.0, -300j:
        sf.frechet_action(sf.functions.exp(t), A, [sp.eye_array(900)], b)
    sf.pattern_gradient(sf.functions.exp(-1), A, b, b)
    sf.pattern_gradient(sf.functions.exp(-30), A, np.outer(b, range(9)), np.ones((900, 9)))
    for entry_point, given in (sf.frechet_action, [A]), (sf.pattern_gradient, b):
        entry_point(sf.functions.exp(-1), A, given, b, entrywise=True)
    sf.propagate_gradient([A, 1j * A], [[0.1, 0.2]] * 3, b, b)
    sf.trace_gradient("log", A, np.column_stack(A.nonzero()))
    forms, kernels = set(precompile.forms()), cached_kernels()
    used = {(each, signature) for each in kernels for signature in each.signatures}
    assert {each for each, _ in forms} == kernels
    assert len(used) > 10 and not used - forms, used - forms


def test_the_list_has_every_kernel_and_the_forms_that_calls_use():
    subprocess.run([sys.executable, __file__], check=True)  # other tests call kernels in forms of their own


def test_a_second_process_finds_what_the_first_compiled(tmp_path):
    code = "from sparsefrechet.cli import main, precompile as p; few = p.forms()[:2]; p.forms = lambda: few; main()"
    command = [sys.executable, "-c", code, "doctor", "--compile"]
    given = {
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        "capture_output": True,
        "check": True,
        "text": True,
    }
    assert str(tmp_path) in subprocess.run(command, **given).stdout
    found = json.loads(subprocess.run([*command, "--json"], **given).stdout)["cache"]
    assert (found["kernels"], found["compiled"]) == (2, 0) and len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize("fault", ["no folder", "full disk"])
def test_a_cache_that_cannot_be_written_is_an_error(monkeypatch, fault):
    dispatcher = kernel.start_term.dispatcher
    if fault == "no folder":
        monkeypatch.setattr(dispatcher, "_cache", NullCache())
    else:
        monkeypatch.setattr(dispatcher._cache._cache_file, "load", lambda key: None)
    result = CliRunner().invoke(main, ["doctor", "--compile"])
    assert result.exit_code == 2 and "set NUMBA_CACHE_DIR" in result.output


if __name__ == "__main__":
    check_the_forms_of_real_calls()
