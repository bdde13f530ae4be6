"""The terms of a pulse, as one list of entries that amplitudes turn into a matrix."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..api.objects import is_labelled, matrix_on, unpacked
from ..errors import InputError
from ..kernels.stack import Family
from ..methods.stacks.places import Places
from ..support.arrays import as_double, canonical_csr, entry_rows
from ..support.labels import Nodes


def _matrix(given: Any, what: str) -> sp.csr_array:
    if isinstance(given, LinearOperator):
        raise InputError(f"{what} is a LinearOperator, but it needs its entries; pass a sparse or dense matrix")
    entries = given if sp.issparse(given) else as_double(given, what)
    if len(entries.shape) != 2 or entries.shape[0] != entries.shape[1] or not entries.shape[0]:
        raise InputError(f"{what} has shape {entries.shape}; terms is a list of square matrices, even of one")
    return entries if getattr(entries, "format", "") == "csr" else canonical_csr(entries, what)


@dataclass(frozen=True, eq=False)
class Terms:
    """Entry k of the `places` belongs to term sources[k], and is weights[k]."""

    places: Places
    sources: np.ndarray
    weights: np.ndarray
    count: int
    nodes: Nodes | None = None

    @staticmethod
    def of(given: Any) -> "Terms":
        if sp.issparse(given) or is_labelled(given) or isinstance(given, str | dict) or not isinstance(given, Iterable):
            raise InputError("terms must be a list of square matrices, even of one")
        if not (given := list(given)):
            raise InputError("terms is empty; give one matrix for each column of amplitudes")
        first, nodes = unpacked(given[0])
        matrices = [_matrix(first, "terms[0]")]
        for what, each in ((f"terms[{j}]", each) for j, each in enumerate(given) if j):
            matrices.append(_matrix(matrix_on(each, matrices[0].shape[0], nodes, what), what))
            if matrices[-1].shape != matrices[0].shape:
                raise InputError(f"{what} has shape {matrices[-1].shape}, but terms[0] has {matrices[0].shape}")
        weights = np.concatenate([as_double(each.data[: each.nnz], f"terms[{j}]") for j, each in enumerate(matrices)])
        rows = np.concatenate([entry_rows(each.indptr) for each in matrices])
        columns = np.concatenate([each.indices[: each.nnz] for each in matrices])
        sources = np.arange(len(matrices)).repeat([each.nnz for each in matrices])
        return replace(Terms.listed(rows, columns, sources, weights, matrices[0].shape[0], len(matrices)), nodes=nodes)

    @staticmethod
    def listed(
        rows: np.ndarray, cols: np.ndarray, sources: np.ndarray, weights: np.ndarray, n: int, count: int
    ) -> "Terms":
        if not len(rows):  # the kernels tell a list of terms by its weights
            rows = cols = sources = np.zeros(1, int)
            weights = np.zeros(1)
        return Terms(Places.of(rows, cols, n), sources.astype(np.uint32), weights, count)

    @property
    def n(self) -> int:
        return self.places.n

    @cached_property
    def family(self) -> Family:
        family = self.places.family
        return replace(family, listing=replace(family.listing, sources=self.sources, weights=self.weights))

    @cached_property
    def bounds(self) -> np.ndarray:
        """For each term, the largest sum of magnitudes along a row or a column."""
        lines = (np.arange(self.count + 1), self.places.rows, self.places.cols)
        ends, magnitudes = np.searchsorted(self.sources, lines[0]), np.abs(self.weights)
        own = [slice(*ends[j : j + 2]) for j in range(self.count)]
        return np.array([max(np.bincount(line[each], magnitudes[each], 1).max() for line in lines[1:]) for each in own])

    def matrix(self, amplitudes: np.ndarray, transpose: bool = False) -> sp.sparray:
        return self.places.matrix(self.weights * amplitudes[self.sources], transpose)

    def by_amplitudes(self, on_pattern: np.ndarray) -> np.ndarray:
        """Turn a gradient by the entries of the pattern into one by the amplitudes."""
        shape, every = (self.count, len(self.sources)), np.arange(len(self.sources))
        return sp.csr_array((self.weights, (self.sources, every)), shape) @ self.places.listed(on_pattern)[0]
