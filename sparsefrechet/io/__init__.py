"""Read matrices from files."""

import os
import warnings
from typing import Any

import scipy.sparse as sp

from ..errors import InputError, ReadWarning
from .files import read_file
from .options import Options
from .reading import Reading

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
    weight: str | int | bool | None = None,
    index_base: int | None = None,
    totals: bool | None = None,
) -> sp.csr_array:
    """Read a matrix from a file.

    The format is told from the content. An option is needed only where a file can be read in two ways, and an
    error or a `ReadWarning` then names it.

    Parameters
    ----------
    path : str or path
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, .npz or .npy file; a graph in GraphML, GEXF, GML,
        Pajek, METIS or DIMACS; or an edge list, triplets or a table, as text or in an .xlsx workbook. It may be
        compressed with gzip or bzip2, and may lie in a tar or zip archive.
    format : str, optional
        The format, where the content leaves it open: "edges", "triplets", "table", "mtx", "hb", "mat", "npz", "npy",
        "xlsx", "graphml", "gexf", "gml", "pajek", "metis" or "dimacs".
    variable : str, optional
        Which matrix of a MATLAB file ("Problem.A"), an .npz file or an archive ("name/name_b.mtx"), or which sheet.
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
    weight : str, int or False, optional
        The column or the attribute that holds the weights of the edges, or False to give each edge the weight 1.
        A column that has no name is given by its number, from 0.
    index_base : {0, 1}, optional
        Where the indices of triplets start. By default 0 if some index is 0, and otherwise 1.
    totals : bool, optional
        Whether a table has a row or a column of totals or means, which are then left out.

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

    Warns
    -----
    ReadWarning
        If another reading of the file would be fair too.

    See Also
    --------
    read_labelled : The same, with the labels of the rows.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> from pathlib import Path
    >>> _ = Path("net.csv").write_text("source,target,weight\\na,b,2\\n")
    >>> sf.read_matrix("net.csv", directed=True).toarray().tolist()
    [[0.0, 2.0], [0.0, 0.0]]
    """
    options = Options(format, variable, encoding, delimiter, decimal, header, directed, weight, index_base, totals)
    return _warned(read_file(path, options)).matrix


def read_labelled(path: str | os.PathLike[str], **options: Any) -> tuple[sp.csr_array, tuple[str, ...] | None]:
    """Read a matrix and the labels of its rows. The arguments are those of `read_matrix`.

    Returns
    -------
    matrix : scipy.sparse.csr_array
    labels : tuple of str or None
        One for each row, as the file spells it: the nodes of an edge list, or the labels of a table. None if the
        file has none.

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> from pathlib import Path
    >>> _ = Path("net.csv").write_text("source,target,weight\\na,b,2\\n")
    >>> sf.read_labelled("net.csv", directed=True)[1]
    ('a', 'b')
    """
    known = vars(Options())
    if unknown := options.keys() - known:
        raise InputError(f"{min(unknown)!r} is not an option; use {', '.join(known)}")
    reading = _warned(read_file(path, Options(**options)))
    return reading.matrix, reading.labels


def _warned(reading: Reading) -> Reading:
    for doubt in reading.doubts:
        warnings.warn(doubt, ReadWarning, stacklevel=3)
    return reading
