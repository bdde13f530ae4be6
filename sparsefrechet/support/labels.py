"""Matching what has labels to the rows of A."""

import contextlib
import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, ReadWarning

# Enough to recognise a value or a list of names, and short enough for one line.
SHOWN_CHARACTERS, SHOWN_NAMES = 60, 10
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReadWarning, stacklevel=level)


def shown(text: str) -> str:
    """Quote text from a file, shortened, with its control characters escaped."""
    return repr(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "...")


def counts_up(cells: Sequence[str] | np.ndarray, starts: Sequence[int] = (0, 1)) -> bool:
    return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in starts)


def _spelt(label: Hashable) -> str:
    """Only text gets quotes, so that the number 1 and the text '1' can be told apart."""
    return shown(label) if isinstance(label, str) else shown(str(label))[1:-1]


def is_row_numbers(index: Any) -> bool:
    """Say whether an index is the one that pandas gives to values that come with none."""
    return type(index).__name__ == "RangeIndex" and range(index.start, index.stop, index.step) == range(len(index))


@dataclass(frozen=True, eq=False)
class Nodes:
    """The row of each label, in the order of the rows. Calls, results and jobs all match labels through this."""

    rows: dict[Hashable, int]
    # Whether these are a graph's nodes, and numbers other than those of their rows.
    renumbered: bool = False
    # Beside a full frame, as beside an array, whatever has the right size may be taken in its own order.
    of_frame: bool = False

    @staticmethod
    def of(labels: Iterable[Hashable], renumbered: bool = False, of_frame: bool = False) -> "Nodes":
        return Nodes({label: row for row, label in enumerate(labels)}, renumbered, of_frame)

    def has(self, label: object) -> bool:
        try:
            return label in self.rows
        except TypeError:
            return False

    def fit(self, labels: Iterable[Hashable]) -> bool:
        """Say whether n labels are meant to be matched to these."""
        return (all if self.of_frame else any)(map(self.has, labels))

    def row(self, label: Hashable, what: str) -> int:
        if label not in self.rows:
            first = ", ".join(map(_spelt, islice(self.rows, SHOWN_NAMES)))
            raise InputError(f"{what}: no node has the label {_spelt(label)}; the labels start {first}")
        return self.rows[label]

    def permutation(self, labels: Sequence[Hashable]) -> np.ndarray | None:
        """Return the row of each label, if they are just these labels, in any order."""
        rows = [self.rows[label] for label in labels if self.has(label)]
        return np.array(rows, np.intp) if len(set(rows)) == len(labels) == len(self.rows) else None

    def moved(self, entries: Any, rows: Sequence[Hashable], columns: Sequence[Hashable], what: str) -> sp.csr_array:
        """Return the matrix on these nodes whose entries in the rows and columns with these labels are given."""
        own, n = sp.coo_array(entries), len(self.rows)
        i, j = (np.array([self.row(label, what) for label in side], np.int64) for side in (rows, columns))
        return sp.csr_array((own.data, (i[own.row], j[own.col])), (n, n))

    def note_row_numbers(self, what: str) -> None:
        if self.renumbered:
            warn(
                f"{what} was taken by row numbers, in the order of list(A), and the nodes of A are other numbers; "
                "use networkx.convert_node_labels_to_integers(A, ordering='sorted'), or give the nodes names"
            )

    def note_counted_index(self, what: str) -> None:
        """The index 0, 1, ... stands for row numbers, but the nodes may be the same numbers in another order."""
        rows = self.permutation(range(len(self.rows))) if self.has(0) else None
        if rows is not None and (np.diff(rows) < 0).any():
            warn(
                f"{what} was taken by row numbers, and the labels of A are the same numbers in another order; "
                "use to_numpy, or reindex it by those labels"
            )


def placed(
    values: np.ndarray, labels: Sequence[Hashable], nodes: Nodes | None, n: int, what: str
) -> tuple[np.ndarray, str]:
    """Return a vector or a block with its rows in the order of A's, and any doubt about that.

    Labels that are only the numbers which a program gave to the lines leave the order as it is.
    """
    known = sum(map(nodes.has, labels)) if nodes else 0
    only_count = counts_up(list(map(str, labels)))
    if nodes is None or (len(labels) == n and known < n and (not known or only_count)):
        doubt = f"{what}: its labels are not those of A, so its entries were taken in their own order"
        return values, "" if only_count and not known else doubt
    if len(set(labels)) < len(labels):
        raise InputError(f"{what}: a label is used twice; give each entry its own")
    ordered = np.zeros((n, *values.shape[1:]), values.dtype)
    ordered[[nodes.row(label, what) for label in labels]] = values
    missing = f"{what}: it names {len(labels)} of the {n} nodes, and is zero on the others; list them all to be sure"
    return ordered, missing if len(labels) < n else ""
