"""From the words of a job to the arrays that the library takes."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..io import read_labelled, read_matrix
from ..lowrank import load
from ..problem.parsing import edge
from ..support import memory
from . import catalog
from .jobfile import locate
from .schema import Direction, Job, Matrix, Vector


@dataclass(frozen=True, eq=False)
class LoadedMatrix:
    A: sp.csr_array
    labels: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def rows(self) -> dict[str, int]:
        return {label: row for row, label in enumerate(self.labels or ())}

    def edges(self) -> sp.csr_array:
        """Return the pattern of the nonzeros off the diagonal."""
        pattern = self.A != 0
        return sp.csr_array(sp.triu(pattern, 1) + sp.tril(pattern, -1))


def load_matrix(spec: Matrix, folder: Path, square: bool = True) -> LoadedMatrix:
    """Return the matrix that `spec` names, scaled and shifted."""
    return _transformed(_source(spec, folder, square), spec)


def _source(spec: Matrix, folder: Path, square: bool = True) -> LoadedMatrix:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if spec.file is not None:
            A, labels = read_labelled(locate(folder, spec.file), **spec.parameters)
        else:
            A, labels = catalog.matrix_builders()[str(spec.gallery)](**spec.parameters), None
    if square and A.shape[0] != A.shape[1]:
        raise InputError(f"matrix: {spec.file!r} is {A.shape[0]} by {A.shape[1]}; a square matrix is needed")
    return LoadedMatrix(sp.csr_array(A), labels, tuple(str(warning.message) for warning in caught))


def _transformed(source: LoadedMatrix, spec: Matrix) -> LoadedMatrix:
    A = source.A if spec.scale == 1 else source.A * spec.scale
    return replace(source, A=A + spec.shift * sp.eye_array(*A.shape, format="csr") if spec.shift else A)


class Matrices:
    """Keeps the latest matrix, so that the jobs on it read it once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._kept: dict[str, LoadedMatrix] = {}

    def get(self, spec: Matrix) -> LoadedMatrix:
        if spec.source not in self._kept:
            self._kept.clear()
            self._kept[spec.source] = _source(spec, self.folder)
        if spec.key not in self._kept:
            source = self._kept[spec.source]
            self._kept = {spec.source: source, spec.key: _transformed(source, spec)}
        return self._kept[spec.key]


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a job passes to the library besides f and A; indices count from 0."""

    directions: list[Any]
    b: np.ndarray | None
    u: np.ndarray | None
    v: np.ndarray | None
    pairs: np.ndarray | None
    entries: np.ndarray | None
    notes: tuple[str, ...]


def arguments(job: Job, matrix: LoadedMatrix, folder: Path) -> Arguments:
    return _Resolver(job, matrix, folder).arguments()


@dataclass(frozen=True)
class _Resolver:
    job: Job
    matrix: LoadedMatrix
    folder: Path

    @property
    def n(self) -> int:
        return int(self.matrix.A.shape[0])

    def arguments(self) -> Arguments:
        job, notes = self.job, self.matrix.notes
        if job.index_base == "labels" and self.matrix.labels is None:
            raise InputError("index_base: this matrix has no node labels, only an edge list has; set it to 0 or 1")
        renumbered = any(label != str(row) for row, label in enumerate(self.matrix.labels or ()))
        if job.index_base is None and job.gives_indices and renumbered:
            notes += ("indices were taken as row numbers from 0, not as the file's node labels; set index_base",)
        directions = [self.direction(spec, f"directions[{k}]") for k, spec in enumerate(job.directions)]
        b, u, v = (None if getattr(job, key) is None else self.vector(getattr(job, key), key) for key in "buv")
        return Arguments(directions, b, u, v, self.pairs(job.pairs, "pairs"), self.pairs(job.entries, "entries"), notes)

    def index(self, index: int | str, key: str) -> int:
        if self.job.index_base == "labels":
            if str(index) not in self.matrix.rows:
                examples = ", ".join(map(repr, (self.matrix.labels or ())[:3]))
                raise InputError(f"{key}: no node has the label {str(index)!r}; the labels start {examples}")
            return self.matrix.rows[str(index)]
        base = int(self.job.index_base or 0)
        if int(index) - base >= self.n:
            raise InputError(
                f"{key}: the index {index} is outside {base} to {self.n - 1 + base}; correct it or set index_base"
            )
        return int(index) - base

    def pairs(self, pairs: Any, key: str) -> np.ndarray | None:
        if pairs is None:
            return None
        if pairs != "edges":
            return np.array([[self.index(index, f"{key}[{k}]") for index in pair] for k, pair in enumerate(pairs)])
        edges = self.matrix.edges()
        if not edges.nnz:
            raise InputError(f"{key}: the matrix is diagonal, so it has no edges; list the pairs")
        return np.column_stack((sp.triu(edges + edges.T, format="csr") if self.job.symmetric else edges).nonzero())

    def vector(self, spec: Vector, key: str) -> np.ndarray:
        if spec.constant is not None:
            return np.full(self.n, spec.constant)
        if spec.random is not None:
            # RandomState's stream is frozen, so a seed gives the same vector with every NumPy.
            return np.random.RandomState(np.random.MT19937(spec.random)).standard_normal(self.n)
        if spec.unit is not None:
            return np.eye(1, self.n, self.index(spec.unit, key))[0]
        if spec.file is None:
            block = np.array(spec.values)[:, None]
        else:
            stored = read_matrix(locate(self.folder, spec.file), **spec.parameters)
            memory.require(stored.dtype.itemsize * stored.shape[0] * stored.shape[1], key, "give fewer columns")
            block = stored.toarray().T if stored.shape == (1, self.n) else stored.toarray()
        if len(block) != self.n:
            raise InputError(f"{key}: it has {len(block)} rows and the matrix has {self.n}; give one value per row")
        return block[:, 0] if block.shape[1] == 1 else block

    def direction(self, spec: Direction, key: str) -> Any:
        if pair := spec.entry or spec.edge:
            i, j = (self.index(index, key) for index in pair)
            return edge(i, j) if spec.edge else (i, j)
        if spec.u is not None and spec.v is not None:
            return self.vector(spec.u, f"{key}.u"), self.vector(spec.v, f"{key}.v")
        if spec.matrix is None:
            return load(locate(self.folder, str(spec.result)))
        E = load_matrix(spec.matrix, self.folder)
        if E.labels is None or E.labels == self.matrix.labels:
            return E.A
        return self.by_label(E, key)

    def by_label(self, E: LoadedMatrix, key: str) -> sp.csr_array:
        """Place an edge list on the nodes of A: its own rows count only the nodes that it mentions."""
        if self.matrix.labels is None:
            raise InputError(f"{key}: it is an edge list and the matrix has no labels to match; use Matrix Market")
        by_label = replace(self, job=self.job.model_copy(update={"index_base": "labels"}))
        rows, entries = np.array([by_label.index(label, key) for label in E.labels or ()]), E.A.tocoo()
        return sp.csr_array((entries.data, (rows[entries.row], rows[entries.col])), shape=self.matrix.A.shape)
