"""From the words of a job to the arrays that the library takes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..api.parsing import edge
from ..errors import InputError
from ..io.files import read_file, read_pairs
from ..io.options import Options
from ..io.reading import Reading
from ..io.tables.names import counts_up
from ..io.tables.pairs import Pairs
from ..lowrank import load
from ..support import memory
from ..support.labels import Nodes, placed
from .cells import as_written
from .inputs import LoadedMatrix, load_matrix
from .jobfile import locate
from .schema import VECTOR_KEYS, Amplitudes, Direction, Job, Matrix, PairFile, Vector

# A reader that is asked for vectors takes text for a table; this length favours no layout.
ANY_LENGTH = 0


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a job passes to the library besides f and A; indices count from 0."""

    directions: list[Any]
    b: np.ndarray | None
    u: np.ndarray | None
    v: np.ndarray | None
    nullspace: np.ndarray | None
    mass: sp.csr_array | None
    pairs: np.ndarray | None
    entries: np.ndarray | None
    notes: tuple[str, ...]
    read_as: dict[str, str]
    # The terms of a product after the first, which is A.
    terms: list[sp.csr_array]
    amplitudes: np.ndarray | None


def arguments(job: Job, matrix: LoadedMatrix, folder: Path) -> Arguments:
    return _Resolver(job, matrix, folder, list(matrix.notes), dict(matrix.read_as)).arguments()


@dataclass(frozen=True)
class _Resolver:
    job: Job
    matrix: LoadedMatrix
    folder: Path
    notes: list[str] = field(default_factory=list)
    read_as: dict[str, str] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return int(self.matrix.A.shape[0])

    @property
    def nodes(self) -> Nodes:
        return self.matrix.nodes or Nodes({})

    def label(self, cell: str) -> str:
        """A job's own tables guard some labels against spreadsheets."""
        return cell if self.nodes.has(cell) else as_written(cell)

    def arguments(self) -> Arguments:
        job = self.job
        if job.index_base == "labels" and self.matrix.labels is None:
            raise InputError(
                "index_base: this matrix has no node labels, only a graph or a table has; set it to 0 or 1"
            )
        if job.gives_indices:
            self.note_row_numbers()
        directions = [self.direction(spec, f"directions[{k}]") for k, spec in enumerate(job.directions)]
        b, u, v, null = (getattr(job, key) and self.vector(getattr(job, key), key) for key in VECTOR_KEYS)
        mass = None if job.mass is None else self.like_A(job.mass, "mass")
        terms = [self.like_A(spec, f"terms[{k}]") for k, spec in enumerate(job.terms)]
        amplitudes = self.amplitudes(job.amplitudes) if job.amplitudes else None
        pairs, entries = self.pairs(job.pairs, "pairs"), self.pairs(job.entries, "entries")
        return Arguments(
            directions,
            b,
            u,
            v,
            null,
            mass,
            pairs,
            entries,
            tuple(dict.fromkeys(filter(None, self.notes))),
            self.read_as,
            terms,
            amplitudes,
        )

    def note_row_numbers(self) -> None:
        if self.job.index_base is None and any(label != str(row) for row, label in enumerate(self.matrix.labels or ())):
            self.notes.append("indices were taken as row numbers from 0, not as the file's node labels; set index_base")

    def index(self, index: int | str, key: str) -> int:
        if self.job.index_base == "labels":
            return self.nodes.row(str(index), key)
        base = int(self.job.index_base or 0)
        if not base <= int(index) < self.n + base:
            raise InputError(
                f"{key}: the index {index} is outside {base} to {self.n - 1 + base}; correct it or set index_base"
            )
        return int(index) - base

    def pairs(self, pairs: Any, key: str) -> np.ndarray | None:
        if pairs is None:
            return None
        if isinstance(pairs, PairFile):
            return self.pairs_in(pairs, key)
        if pairs != "edges":
            return np.array([[self.index(index, f"{key}[{k}]") for index in pair] for k, pair in enumerate(pairs)])
        if not (edges := self.matrix.edges()).nnz:
            raise InputError(f"{key}: the matrix is diagonal, so it has no edges; list the pairs")
        return self.places(edges)

    def places(self, pattern: sp.csr_array) -> np.ndarray:
        return np.column_stack(
            (sp.triu(pattern + pattern.T, format="csr") if self.job.symmetric else pattern).nonzero()
        )

    def pairs_in(self, spec: PairFile, key: str) -> np.ndarray:
        by_label = self.job.index_base == "labels"
        found = read_pairs(locate(self.folder, spec.file), Options(**spec.parameters), by_label)
        self.notes.extend(found.doubts)
        self.read_as.setdefault(spec.file, found.how)
        if isinstance(found, Reading) and found.labels is None and found.matrix.shape[1] == 2 != self.n:
            ends = [(f"{i:.17g}", f"{j:.17g}") for i, j in found.matrix.toarray().tolist()]
            found = Pairs(ends, list(range(1, len(ends) + 1)), found.how, ())
        if isinstance(found, Reading):
            pattern = found.matrix != 0
            pattern = pattern if found.labels is None else self.by_label(pattern, found.labels, key)
            if pattern.shape != self.matrix.A.shape or not pattern.nnz:
                raise InputError(f"{key}: {spec.file!r} must have the shape of the matrix, and some nonzero entries")
            return self.places(pattern)
        self.note_row_numbers()

        def index(cell: str, line: int) -> int:
            where = f"{key}: {spec.file!r}, line {line}"
            if not (by_label or re.fullmatch("-?[0-9]{1,18}", cell)):
                raise InputError(f"{where}: {cell[:60]!r} is not a row number; for node labels set index_base: labels")
            return self.index(self.label(cell), where)

        return np.array(
            [[index(cell, line) for cell in pair] for pair, line in zip(found.ends, found.lines, strict=True)]
        )

    def vector(self, spec: Vector, key: str) -> np.ndarray:
        if spec.constant is not None:
            return np.full(self.n, spec.constant)
        if spec.random is not None:
            # RandomState's stream is frozen, so a seed gives the same vector with every NumPy.
            return np.random.RandomState(np.random.MT19937(spec.random)).standard_normal(self.n)
        if spec.unit is not None:
            return np.eye(1, self.n, self.index(spec.unit, key))[0]
        block = np.array(spec.values)[:, None] if spec.file is None else self.block_in(spec.file, spec.parameters, key)
        if len(block) != self.n:
            raise InputError(f"{key}: it has {len(block)} rows and the matrix has {self.n}; give one value per row")
        return block[:, 0] if block.shape[1] == 1 else block

    def block_in(self, file: str, options: dict[str, Any], key: str) -> np.ndarray:
        reading = read_file(locate(self.folder, file), Options(**options), self.n)
        stored, labels, rows = reading.matrix, reading.labels, self.nodes.rows
        memory.require(stored.dtype.itemsize * stored.shape[0] * stored.shape[1], key, "give fewer columns")
        block, doubts = stored.toarray(), reading.doubts
        names_nodes = len(block) == 1 and rows and set(reading.column_labels or "") & set(rows) and self.n > 1
        if (stored.shape == (1, self.n) or names_nodes) and not (rows and labels and labels[0] in rows):
            block, labels = block.T, reading.column_labels
        elif rows and labels is None and stored.shape == (self.n, 2) and not block.imag.any():
            first = tuple(f"{number:.0f}" if number.is_integer() else "" for number in block[:, 0].real.tolist())
            if set(first) == set(rows):  # nodes that are numbers, with no header to say so
                block, labels = block[:, 1:], first
                doubts = (f"{key}: the first column of {file!r} was taken as the nodes; head it 'node' to be sure",)
        self.notes.extend(doubts)
        self.read_as.setdefault(file, reading.how)
        if labels is not None:
            block, doubt = placed(block, list(map(self.label, labels)), self.matrix.nodes, self.n, key)
            self.notes.append(doubt)
        return block

    def direction(self, spec: Direction, key: str) -> Any:
        if pair := spec.entry or spec.edge:
            i, j = (self.index(index, key) for index in pair)
            return edge(i, j) if spec.edge else (i, j)
        if spec.u is not None and spec.v is not None:
            return self.vector(spec.u, f"{key}.u"), self.vector(spec.v, f"{key}.v")
        if spec.matrix is None:
            return load(locate(self.folder, str(spec.result)))
        return self.on_nodes(spec.matrix, key)

    def like_A(self, spec: Matrix, key: str) -> sp.csr_array:
        if (M := self.on_nodes(spec, key)).shape != self.matrix.A.shape:
            raise InputError(f"{key}: it has {M.shape[0]} rows and the matrix has {self.n}; they must agree")
        return M

    def amplitudes(self, spec: Amplitudes) -> np.ndarray:
        if spec.file is None:
            table = np.array(spec.values)
        else:
            path, options = locate(self.folder, spec.file), Options(**spec.parameters)
            reading = read_file(path, options, ANY_LENGTH)
            if (names := reading.column_labels or reading.labels) and counts_up(names) and options.header is None:
                with suppress(InputError):  # a first line of numbers is a slice, unless the rows have labels too
                    whole = read_file(path, replace(options, header=False), ANY_LENGTH)
                    if whole.matrix.shape == (reading.matrix.shape[0] + 1, reading.matrix.shape[1]):
                        doubt = "amplitudes: line 1 was taken as a slice; set header if it is not"
                        reading = replace(whole, doubts=(*whole.doubts, doubt * (names[0] == "0")))
            self.notes.extend(reading.doubts)
            self.read_as.setdefault(spec.file, reading.how)
            memory.require(16.0 * reading.matrix.shape[0] * reading.matrix.shape[1], "amplitudes", "give fewer slices")
            table = reading.matrix.toarray()
        if table.shape[1] != (count := 1 + len(self.job.terms)):
            raise InputError(
                f"amplitudes: it has {table.shape[1]} column(s), and needs {count}: one for the matrix, and one for "
                "each of the terms"
            )
        return table

    def on_nodes(self, spec: Matrix, key: str) -> sp.csr_array:
        E = load_matrix(spec, self.folder, size=self.n, key=key)
        self.notes.extend(E.notes)
        self.read_as.update(E.read_as | self.read_as)
        if E.labels and E.other_columns and all(map(self.nodes.has, E.other_columns)):
            return self.nodes.moved(E.A, E.labels, E.other_columns, key)
        return E.A if E.labels is None else self.by_label(E.A, E.labels, key)

    def by_label(self, E: sp.csr_array, labels: Sequence[str], key: str) -> sp.csr_array:
        """Place an edge list on the nodes of A: its own rows count only the nodes that it mentions."""
        if labels == self.matrix.labels:
            return E
        if self.matrix.labels is None:
            if E.shape[0] == self.n and counts_up(labels):
                return E
            raise InputError(
                f"{key}: it is an edge list and the matrix has no labels to match; set its format to triplets, "
                "or use Matrix Market"
            )
        return self.nodes.moved(E, labels, labels, key)
