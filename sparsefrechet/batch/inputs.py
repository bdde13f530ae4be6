"""The matrices of a job, as they were read."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from warnings import catch_warnings, simplefilter

import scipy.sparse as sp

from ..errors import InputError
from ..io.files import read_file
from ..io.options import Options
from ..support.arrays import grown
from ..support.labels import Nodes
from . import catalog
from .jobfile import locate
from .schema import Matrix


@dataclass(frozen=True, eq=False)
class LoadedMatrix:
    A: sp.csr_array
    labels: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    # How its file was read, by the name that the job gives it.
    read_as: dict[str, str] = field(default_factory=dict)
    # The names over the columns of a table, if they are not those of its rows.
    other_columns: tuple[str, ...] | None = None

    @cached_property
    def nodes(self) -> Nodes | None:
        return Nodes.of(self.labels) if self.labels else None

    def edges(self) -> sp.csr_array:
        """Return the pattern of the nonzeros off the diagonal."""
        pattern = self.A != 0
        return sp.csr_array(sp.triu(pattern, 1) + sp.tril(pattern, -1))


def load_matrix(
    spec: Matrix, folder: Path, square: bool = True, size: int | None = None, key: str = "matrix"
) -> LoadedMatrix:
    """Return the matrix that `spec` names, scaled and shifted. Triplets that stop short of `size` are filled up."""
    return _transformed(_source(spec, folder, square, size, key), spec)


def _source(
    spec: Matrix, folder: Path, square: bool = True, size: int | None = None, key: str = "matrix"
) -> LoadedMatrix:
    if spec.file is None:
        with catch_warnings(record=True) as caught:
            simplefilter("always", UserWarning)
            A = catalog.matrix_builders()[str(spec.gallery)](**spec.parameters)
        return LoadedMatrix(sp.csr_array(A), None, tuple(str(warning.message) for warning in caught))
    reading = read_file(locate(folder, spec.file), Options(**spec.parameters))
    A, labels = reading.matrix, reading.labels
    if square and reading.open_ended and labels is None:
        if size is not None and max(A.shape) < size and reading.base_guessed:
            raise InputError(f"{key}: the indices in {spec.file!r} may count from 0 or from 1; set its index_base")
        A = grown(A, max(*A.shape, size or 0))
    if square and A.shape[0] != A.shape[1]:
        shape = f"{A.shape[0]} by {A.shape[1]}, read as {reading.how}"
        raise InputError(". ".join([f"{key}: {spec.file!r} is {shape}; a square matrix is needed", *reading.doubts]))
    others = reading.column_labels if set(labels or ()).isdisjoint(reading.column_labels or ()) else None
    return LoadedMatrix(A, labels, reading.doubts, {spec.file: reading.how}, others)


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
