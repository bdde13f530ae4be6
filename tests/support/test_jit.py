"""A kernel in a file of its own, imported afresh over a cache that has come to harm."""

import errno
import gc
import importlib.util
import os
import shutil
import subprocess
import sys

import numba
import pytest

from sparsefrechet.support import jit

SOURCE = "from sparsefrechet.support.jit import kernel\n\n@kernel\ndef triple(x):\n    return 3 * x\n"
DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: bytes(range(256)),
    "another pickle": lambda content: b"K\x05.",
    # In a data file this leaves a valid pickle of invalid machine code.
    "holed": lambda content: content[:200] + bytes(len(content[200:1200])) + content[1200:],
}


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Return a function that checks the kernel's answer, and says whether the code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tripling.py").write_text(SOURCE)

    def call(x=7, meanwhile=lambda: None):
        spec = importlib.util.spec_from_file_location("tripling", tmp_path / "tripling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tripling", module)
        spec.loader.exec_module(module)
        meanwhile()
        assert module.triple(x) == 3 * x
        return bool(module.triple.stats.cache_hits)

    return call


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(call, tmp_path, suffix, damage):
    call()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [call(), call()] == [False, True]


def test_a_cache_folder_that_can_no_longer_be_written(call, tmp_path):
    def block():  # unlike permissions, this stops root too
        shutil.rmtree(tmp_path / "cache")
        (tmp_path / "cache").touch()

    assert not call(meanwhile=block)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_failed_write_never_brings_in_the_code_of_another_signature(call, tmp_path, monkeypatch, suffix, code):
    call(7)
    next(tmp_path.rglob("*.nbi")).unlink()
    replace = os.replace

    def failing(source, target):
        if target.endswith(suffix):
            raise OSError(code, os.strerror(code))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        assert not call(0.5)
    assert [call(0.5), call(0.5)] == [False, True]


PACKAGE = {
    "__init__": "",
    "base": "ROOT = 1",
    "derived": "from .base import ROOT\nBY_NAME = 10 * ROOT",
    "table": "import numpy as np\nBY_MODULE = np.array([100])",
    "deep": "from numba.extending import register_jitable\n@register_jitable\ndef deep():\n    return 1000",
    "inner": "from sparsefrechet.support.jit import kernel\nfrom .deep import deep\n"
    "@kernel\ndef inner():\n    return deep() + 10000",
    "unrelated": "def unrelated():\n    return 1",
    "outer": "from sparsefrechet.support.jit import kernel\nfrom . import table\nfrom .derived import BY_NAME\n"
    "from .inner import inner\nfrom .unrelated import unrelated\n"
    "@kernel\ndef outer():\n    return later() + table.BY_MODULE[0] + inner()\n"
    "@kernel\ndef later():\n    return BY_NAME",
}


def test_a_kernel_is_compiled_again_when_anything_in_it_changes_and_only_then(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "layered").mkdir()
    for name, source in PACKAGE.items():
        (tmp_path / "layered" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)

    def edit(name, digit="2"):
        (tmp_path / "layered" / f"{name}.py").write_text(PACKAGE[name].replace("1", digit))

    def run(meanwhile=lambda: None):
        try:
            outer = importlib.import_module("layered.outer").outer
            meanwhile()
            return outer(), bool(outer.stats.cache_hits)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "layered"]:
                del sys.modules[name]

    assert run() == (11110, False)
    edit("unrelated")
    assert run() == (11110, True)
    for name, value in {"base": 11120, "table": 11220, "deep": 12220, "inner": 22220}.items():
        edit(name)
        assert run() == (value, False)
    monkeypatch.setattr(jit, "__version__", "99")
    assert run(meanwhile=lambda: edit("deep", "3")) == (22220, False)
    assert [run(), run()] == [(23220, False), (23220, True)]


def test_a_small_derivative_loads_no_kernel():
    code = "import gc, numba, sparsefrechet as sf; sf.frechet('exp', sf.gallery.lesp(50), [(1, 2), (3, 1), (2, 2)])\n"
    code += "kernels = [each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher)]\n"
    code += "print(bool(kernels), *(each.__name__ for each in kernels if each.signatures))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split() == [b"True"]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_only_a_terminal_hears_of_compiling_and_only_once(tmp_path):
    code = "from sparsefrechet.kernels import kernel; kernel.flush(0.0, 0); kernel.start_term(0.0, 1.0, 0)"

    def run(folder, stderr):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder)}
        return subprocess.run([sys.executable, "-c", code], stderr=stderr, env=variables, check=True).stderr

    screen, terminal = os.openpty()
    run("one", terminal)
    os.write(terminal, b"again\n")
    run("one", terminal)
    os.write(terminal, b"end\n")
    shown = b""
    while b"end" not in shown:
        shown += os.read(screen, 1000)
    os.close(screen), os.close(terminal)
    assert shown.splitlines() == [b"sparsefrechet: compiling kernels; later runs reuse them", b"again", b"end"]
    assert run("two", subprocess.PIPE) == b""


@pytest.mark.parametrize("collecting", [True, False])
def test_garbage_collection_is_left_as_it_was_even_if_compiling_fails(collecting):
    def halve(x):
        return x / 2

    halve.__module__ = jit.__name__
    compiled = numba.njit(halve)
    (gc.enable if collecting else gc.disable)()
    try:
        assert compiled(3) == 1.5 and gc.isenabled() == collecting
        with pytest.raises(numba.TypingError):
            compiled(None)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_cached_kernel_runs_without_the_imports_of_the_compiler():
    code = "import sys, sparsefrechet as sf; y = sf.frechet_action('exp', [[0, 1], [0, 0]], [], [0, 1]).round(6)\n"
    code += "print(*y, 'numba.np.linalg' in sys.modules)"
    runs = [subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True) for _ in range(2)]
    assert runs[1].stdout.split() == ["1.0", "1.0", "False"]
