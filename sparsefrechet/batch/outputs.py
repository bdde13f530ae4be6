"""The files of one job: its .npz result and its CSV tables."""

import csv
import io
import json
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..info import Info
from ..lowrank import LowRankMatrix
from ..lowrank.storage import MAX_TEXT_BYTES, label_member
from ..support.atomic import atomic_write
from . import layout
from .arguments import Arguments
from .cells import as_text
from .inputs import LoadedMatrix
from .layout import Record
from .schema import Job, Top

# A spreadsheet ends at 1,048,576 rows; a larger array is in the .npz file only.
MAX_CSV_VALUES = 10**6
_INFO_FIELDS = (
    "method",
    "order",
    "converged",
    "error_estimate",
    "solver",
    "solver_reason",
    "rule",
    "nodes",
    "factorizations",
)


@dataclass(frozen=True, eq=False)
class Answer:
    value: LowRankMatrix | np.ndarray
    info: Info | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    rows: np.ndarray | None = None
    """For an array, the node or the pair of nodes that each of its rows belongs to."""
    times: np.ndarray | None = None
    """If given, the array has a first axis for these, before its rows."""
    of_nodes: bool = True
    """Whether `rows` number the nodes, and so have their labels."""


def describe(value: LowRankMatrix | np.ndarray, info: Info | None) -> dict[str, Any]:
    """Return what a person wants to know of a result."""
    found: dict[str, Any] = {"shape": value.shape, "dtype": str(value.dtype), "bytes": value.nbytes}
    if isinstance(value, LowRankMatrix):
        dense = value.dtype.itemsize * value.shape[0] * value.shape[1]
        found |= {"dense_bytes": dense, "rank": value.rank, "norm": value.norm()}
    else:
        found["norm"] = np.hypot.reduce(abs(value.ravel()))
    return found | ({name: getattr(info, name) for name in _INFO_FIELDS} if info else {})


def facts(answer: Answer, matrix: LoadedMatrix) -> dict[str, Any]:
    size = {"n": matrix.A.shape[0], "nnz": matrix.A.nnz}
    return layout.plain(size | describe(answer.value, answer.info) | answer.facts)


def write(folder: Path, record: Record, answer: Answer, job: Job, given: Arguments, matrix: LoadedMatrix) -> None:
    metadata = record.model_dump(exclude={"outputs", "reused"})
    table = _Table(1 if job.index_base == "1" else 0, matrix.labels if answer.of_nodes else None)
    value, path = answer.value, folder / (job.name + layout.RESULT)
    if isinstance(value, LowRankMatrix):
        value.save(path, metadata=metadata)
        if given.entries is not None:
            table.write(folder / (job.name + layout.ENTRIES), given.entries, value.entries(*given.entries.T))
        if job.top is not None:
            rows, cols, values = _top(value, job.top, matrix)
            table.write(folder / (job.name + layout.TOP), np.column_stack([rows, cols]), values)
        return
    arrays: dict[str, Any] = {"values": value} | (
        {"pairs": answer.rows} if answer.rows is not None and answer.rows.shape[1] == 2 else {}
    )
    arrays |= {} if answer.times is None else {"times": answer.times}
    with atomic_write(path) as file:
        header: dict[str, Any] = {"format": layout.ARRAY_FORMAT.encode(), "version": layout.VERSION}
        np.savez(file, **header, metadata=json.dumps(metadata).encode(), **arrays, **label_member(matrix.nodes))
    if answer.rows is not None and value.size <= MAX_CSV_VALUES:
        table.write(folder / (job.name + layout.VALUES), answer.rows, value, answer.times)


def _top(L: LowRankMatrix, top: Top, matrix: LoadedMatrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if top.among == "all" and not top.symmetric:
        return L.top(top.count)
    edges, diagonal = matrix.edges(), sp.eye_array(L.shape[0], format="csr")
    if top.symmetric:
        L, edges = L + L.T, edges + edges.T
    if top.among == "edges":
        return L.top(top.count, on=sp.triu(edges) if top.symmetric else edges)
    off = edges + diagonal if top.among == "non_edges" else diagonal
    rows, cols, values = L.top(top.count * (1 + top.symmetric), off=off)
    if not top.symmetric:
        return rows, cols, values
    # Each link comes twice, but the cut may fall between two that tie.
    links = np.sort([rows, cols], axis=0)
    kept = np.sort(np.unique(links, axis=1, return_index=True)[1])[: top.count]
    return links[0, kept], links[1, kept], values[kept]


@dataclass(frozen=True)
class _Table:
    base: int
    labels: tuple[str, ...] | None

    def write(self, path: Path, indices: np.ndarray, values: np.ndarray, times: np.ndarray | None = None) -> None:
        with atomic_write(path) as file:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            csv.writer(text).writerows(
                self._lines(indices, values) if times is None else self._timed(indices, values, times)
            )
            text.detach()

    def _timed(self, indices: np.ndarray, values: np.ndarray, times: np.ndarray) -> Iterator[Iterable[Any]]:
        for number, time in enumerate(times.tolist()):
            header, *lines = self._lines(indices, values[number])
            yield from [] if number else [["time", *header]]
            yield from ([time, *line] for line in lines)

    def _lines(self, indices: np.ndarray, values: np.ndarray) -> Iterator[Iterable[Any]]:
        places = ["row", "column"][: indices.shape[1]]
        parts = ["real", "imag"] if np.iscomplexobj(values) else ["value"]
        if values.ndim == 2:
            parts = [f"{part}_{column + self.base}" for column in range(values.shape[1]) for part in parts]
        yield [*places, *(f"{place}_label" for place in places if self.labels), *parts]
        numbers = np.ascontiguousarray(values).view(np.float64).reshape(len(values), len(parts))
        for place, row in zip(indices.tolist(), numbers.tolist(), strict=True):
            labels = [as_text(self.labels[index]) for index in place] if self.labels else []
            yield [*(index + self.base for index in place), *labels, *row]


def saved_format(path: Path) -> str | None:
    """Return the format that a result file declares, or None for any other file."""
    try:
        name = _text_member(path, "format")
    except InputError:
        return None
    return name if name.startswith("sparsefrechet.") else None


def read_array_record(path: Path) -> Record:
    """Return the record inside the file of an array result."""
    try:
        return Record.model_validate_json(_text_member(path, "metadata"))
    except ValueError:
        raise InputError(f"'{path}' is damaged; run its job again") from None


def _text_member(path: Path, name: str) -> str:
    """Read the bytes behind an array's header, so that no size that a header claims is ever allocated."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            return member.read(MAX_TEXT_BYTES).partition(b"\n")[2].decode()
    # zipfile and its decompressors raise a dozen unrelated classes on damaged input.
    except Exception as error:
        raise InputError(f"'{path}' has no readable {name}: {error}") from None
