"""Read matrices from files."""

import os
from typing import Any

import scipy.sparse as sp

from ..errors import InputError, TooLargeError
from . import formats
from .limits import LARGER_MACHINE
from .options import Options, file_name
from .source import unpack

__all__ = ["read_labelled", "read_matrix"]


def read_matrix(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    directed: bool | None = None,
) -> sp.csr_array:
    """Read a matrix from a file.

    The format is told from the content. An option is needed only where a file can be read in two ways, and the
    error then names it.

    Parameters
    ----------
    path : str or path
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, .npz or .npy file, an edge list or a table such
        as CSV. It may be compressed with gzip or bzip2, and may lie in a tar archive.
    format : {"mtx", "hb", "mat", "npz", "npy", "edges", "table"}, optional
        The format, where the content leaves it open.
    variable : str, optional
        Which matrix of a MATLAB file ("Problem.A"), an .npz file or a tar archive ("name/name_b.mtx").
    encoding : str, optional
        The encoding of a text file. By default UTF-8, 16 or 32, or else Windows-1252.
    delimiter : str, optional
        The character between the cells of an edge list or a table; " " stands for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. Once it is given, numbers may have thousands separators.
    header : bool, optional
        Whether the first row of an edge list or a table, after any title, names the columns.
    directed : bool, optional
        Whether a line of an edge list sets one entry (True) or also its mirror image (False).

    Returns
    -------
    scipy.sparse.csr_array
        Finite float64 or complex128 values, with sorted indices and no repeated entries. A vector is one column.

    Raises
    ------
    InputError
        If the file is missing, damaged, cut short or ambiguous.
    TooLargeError
        If it declares or unpacks to more than the limits or the memory allow.

    See Also
    --------
    read_labelled : The same, with the labels of the rows.
    """
    return _read(file_name(path), Options(format, variable, encoding, delimiter, decimal, header, directed))[0]


def read_labelled(path: str | os.PathLike[str], **options: Any) -> tuple[sp.csr_array, tuple[str, ...] | None]:
    """Read a matrix and the labels of its rows. The arguments are those of `read_matrix`.

    Returns
    -------
    matrix : scipy.sparse.csr_array
    labels : tuple of str or None
        One for each row, as the file spells it: the nodes of an edge list, or the labels of a table. None if the
        file has none.
    """
    known = vars(Options())
    if unknown := options.keys() - known:
        raise InputError(f"{min(unknown)!r} is not an option; use {', '.join(known)}")
    return _read(file_name(path), Options(**options))


def _read(name: str, options: Options) -> tuple[sp.csr_array, tuple[str, ...] | None]:
    try:
        return formats.read(*unpack(name, options))
    except InputError as error:
        raise type(error)(f"path: '{name}': {error}") from None
    except OSError as error:
        raise InputError(f"path: '{name}' cannot be read ({error.strerror}); check the file and its rights") from None
    except MemoryError:
        raise TooLargeError(f"path: '{name}' does not fit in memory; {LARGER_MACHINE}") from None
