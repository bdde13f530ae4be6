"""Matching what has labels to the rows of A."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .messages import SHOWN_NAMES, shown
from .tables.names import counts_up


def _spelt(label: Hashable) -> str:
    """Only text gets quotes, so that the number 1 and the text '1' can be told apart."""
    return shown(label) if isinstance(label, str) else shown(str(label))[1:-1]


def row_of(label: Hashable, rows: Mapping[Hashable, int], what: str) -> int:
    if label not in rows:
        first = ", ".join(map(_spelt, islice(rows, SHOWN_NAMES)))
        raise InputError(f"{what}: no node has the label {_spelt(label)}; the labels start {first}")
    return rows[label]


def moved(entries: Any, rows: Sequence[int], columns: Sequence[int], n: int) -> sp.csr_array:
    """Return an n-by-n matrix in which the rows and columns of `entries` have these places."""
    own = sp.coo_array(entries)
    return sp.csr_array((own.data, (np.array(rows, np.int64)[own.row], np.array(columns, np.int64)[own.col])), (n, n))


def placed(
    values: np.ndarray, labels: Sequence[Hashable], rows: Mapping[Hashable, int] | None, n: int, what: str
) -> tuple[np.ndarray, str]:
    """Return a vector or a block with its rows in the order of A's, and any doubt about that.

    Labels that are only the numbers which a program gave to the lines leave the order as it is.
    """
    known = [] if rows is None else [label for label in labels if label in rows]
    only_count = counts_up(list(map(str, labels)))
    if rows is None or (len(labels) == n and len(known) < n and (not known or only_count)):
        doubt = f"{what}: its labels are not those of A, so its entries were taken in their own order"
        return values, "" if only_count and not known else doubt
    if len(set(labels)) < len(labels):
        raise InputError(f"{what}: a label is used twice; give each entry its own")
    ordered = np.zeros((n, *values.shape[1:]), values.dtype)
    ordered[[row_of(label, rows, what) for label in labels]] = values
    missing = f"{what}: it names {len(labels)} of the {n} nodes, and is zero on the others; list them all to be sure"
    return ordered, missing if len(labels) < n else ""
