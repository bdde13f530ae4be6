"""Read matrices from files."""

import os
from typing import Any

import scipy.io
import scipy.sparse as sp

from ..errors import InputError


def read_matrix(path: str | os.PathLike[str], **options: Any) -> sp.csr_array:
    """Read a Matrix Market file."""
    return read_labelled(path, **options)[0]


def read_labelled(path: str | os.PathLike[str], **options: Any) -> tuple[sp.csr_array, tuple[str, ...] | None]:
    """Read a Matrix Market file, which has no labels."""
    try:
        return sp.csr_array(scipy.io.mmread(path)) * 1.0, None
    except (OSError, ValueError) as error:
        raise InputError(f"path: '{path}' cannot be read: {error}") from None
