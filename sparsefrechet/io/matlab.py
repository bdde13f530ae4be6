"""MATLAB files, read in a process of their own: a damaged one can crash or hang SciPy's reader and HDF5's."""

import json
import os
import subprocess
import sys

import scipy.sparse as sp

from .. import errors
from ..support import memory
from .arrays import read_npz
from .messages import damaged
from .source import Source

# Time to start Python on a busy machine, and then a rate far below that of any disk.
START_SECONDS = 60
SLOWEST_BYTES_PER_SECOND = 10**6
# Deflate expands at most 1032 times, and a matrix is copied a few times on its way.
MEMORY_PER_FILE_BYTE = 4096
BASE_MEMORY_BYTES = 2**30


def read(source: Source, variable: str | None) -> sp.csr_array:
    seconds = START_SECONDS + source.size / SLOWEST_BYTES_PER_SECOND
    request = {
        "name": source.name if source.content is None else None,
        "variable": variable,
        "memory_bytes": min(memory.available_bytes(), BASE_MEMORY_BYTES + MEMORY_PER_FILE_BYTE * source.size),
    }
    # The child imports what this process imports, and with -P nothing else from the working folder.
    package_home = os.path.dirname(os.path.dirname(errors.__file__))
    search_path = os.pathsep.join(filter(None, [*sys.path, package_home]))
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", f"{__package__}.matlab_process", json.dumps(request)],
            input=source.content or b"",
            capture_output=True,
            timeout=seconds,
            env={**os.environ, "PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise damaged("MATLAB file", f"reading it did not end in {seconds:.0f} s") from None
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().splitlines()[-1:]
        raise damaged("MATLAB file", ": ".join([f"its reader stopped with status {child.returncode}", *last_words]))
    if child.stdout.startswith(b"{"):
        refusal = json.loads(child.stdout)
        raise (errors.TooLargeError if refusal["too_large"] else errors.InputError)(refusal["message"])
    return read_npz(Source(source.name, child.stdout))
