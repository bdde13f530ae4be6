"""The command doctor: what is installed, and how to get what is not."""

import os
import platform
from importlib import import_module
from typing import Any

import click

from ..support.facts import as_text
from .terminal import json_option, say, say_json

# By extra: its package, and what it is for.
_EXTRAS = {
    "plot": ("matplotlib", "pictures"),
    "networkx": ("networkx", "GraphML, GEXF and GML files"),
    "xlsx": ("openpyxl", "workbooks"),
    "hdf5": ("h5py", "MATLAB 7.3 files"),
    "dask": ("distributed", "clusters"),
}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def _imports(module: str) -> bool:
    try:
        import_module(module)
    # A package built for another NumPy fails with ValueError or AttributeError.
    except Exception:
        return False
    return True


def _entry(available: bool, hint: str) -> dict[str, Any]:
    return {"available": available, "hint": "" if available else hint}


def _findings() -> dict[str, Any]:
    from threadpoolctl import threadpool_info

    from ..batch.provenance import versions
    from ..solvers import NAMES, cholmod, rslab
    from ..support.memory import available_bytes
    from ..support.threads import available_cores

    solvers = {name: _entry(True, "") for name in NAMES if name != "auto"}
    solvers["amg"] = _entry(_imports("pyamg"), "pip install pyamg")
    solvers["cholmod"] = _entry(cholmod.available(), cholmod.INSTALL_HINT)
    solvers["rslab"] = _entry(_imports("rslab"), rslab.INSTALL_HINT)
    extras = {
        extra: _entry(_imports(package), f"for {purpose}: pip install {package}")
        for extra, (package, purpose) in _EXTRAS.items()
    }
    # A BLAS shows up only once it is loaded.
    import_module("scipy.linalg")
    blas = [
        {
            "name": pool["internal_api"],
            "version": pool["version"],
            "threads": pool["num_threads"],
            "file": pool["filepath"],
        }
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return {
        "versions": versions(),
        "platform": platform.platform(),
        "cores": available_cores(),
        "available_bytes": available_bytes(),
        "thread_settings": {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ},
        "blas": blas,
        "solvers": solvers,
        "extras": extras,
    }


def _states(entries: dict[str, Any]) -> dict[str, str]:
    return {name: "ready" if entry["available"] else f"missing; {entry['hint']}" for name, entry in entries.items()}


@click.command()
@click.option("--compile", "compiles", is_flag=True, help="Also compile every kernel, so that no later run waits.")
@json_option
def doctor(compiles: bool, as_json: bool) -> None:
    """List the solvers, extras, BLAS and threads in use."""
    from ..support.memory import format_bytes

    found = _findings()
    if compiles:
        from .precompile import compile_all

        found["cache"] = compile_all()
    if as_json:
        say_json(found)
        return
    machine = {"platform": found["platform"], "cores": str(found["cores"])}
    blas = {
        os.path.basename(pool["file"]): f"{pool['name']} {pool['version']}, threads: {pool['threads']}"
        for pool in found["blas"]
    }
    sections = {
        "Versions": found["versions"],
        "Machine": machine | {"free memory": format_bytes(found["available_bytes"])} | found["thread_settings"],
        "BLAS": blas or {"unknown": "its threads cannot be controlled"},
        "Solvers": _states(found["solvers"]),
        "Extras": _states(found["extras"]),
    }
    if compiles:
        sections["Cache"] = {name: str(value) for name, value in found["cache"].items()}
    say("\n".join(f"{title}\n{as_text(lines, '  ')}" for title, lines in sections.items()))
