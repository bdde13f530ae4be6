"""Pictures of a result. They need matplotlib, the extra ``[plot]``."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import InputError, SparseFrechetError
from .lowrank import LowRankMatrix
from .support import memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["contour", "convergence", "magnitudes", "overview", "singular_values"]

# About the pixels across one panel.
_CELLS = 200
# Block norms come from Gram matrices, which keep half the digits; the colours span no more than that.
_SMALLEST_SHOWN = 1e-7
# Numbers in the Gram matrices of one side: 160 MB. A result of high rank gets fewer, larger cells.
_GRAM_NUMBERS = 2 * 10**7
# Real nodes that span more than this ratio would crowd into one pixel on a linear axis.
_LINEAR_RANGE = 1e3


def singular_values(L: LowRankMatrix, ax: "Axes | None" = None) -> "Axes":
    """Plot the singular values of `L` on a logarithmic scale.

    Parameters
    ----------
    L : LowRankMatrix
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sparsefrechet as sf
    >>> drawn = sf.plot.singular_values(sf.frechet("log", sf.gallery.tridiag(50), [(3, 4)]))
    """
    ax = _axes(L, ax, "Singular values")
    s = _singular_values(L)
    if not s.any():
        return _say(ax, "The matrix is zero")
    ax.semilogy(np.arange(1, len(s) + 1), s, ".-")
    if L.info.rtol:
        ax.axhline(L.info.rtol * np.hypot.reduce(s), color="0.3", linestyle=":", label="tolerance times the norm")
        ax.legend(fontsize="small")
    ax.set_xlabel("index")
    _whole_ticks(ax.xaxis)
    return ax


def magnitudes(L: LowRankMatrix, ax: "Axes | None" = None) -> "Axes":
    """Show where the entries of `L` are large, at any size, from its factors.

    The picture covers the range of rows and columns that matter. Where that is too many for one cell
    each, a cell shows the root mean square of its block, so that no large entry goes unseen. The result of a job
    counts its rows as the job's tables do.
    Parameters and result are those of `singular_values`.

    >>> import sparsefrechet as sf
    >>> drawn = sf.plot.magnitudes(sf.frechet("log", sf.gallery.tridiag(50), [(3, 4)]))
    """
    ax = _axes(L, ax, "Magnitudes of the entries")
    from matplotlib.colors import LogNorm

    shown = L.compress(_SMALLEST_SHOWN**2)
    if not shown.rank:
        return _say(ax, "The matrix is zero")
    memory.require(2 * L.dtype.itemsize * sum(L.shape) * shown.rank, "the picture", "compress the result first")
    U, s, Vh = shown.svd()
    weights, V = s / s[0], Vh.conj().T
    cells = min(_CELLS, max(1, _GRAM_NUMBERS // len(s) ** 2))
    rows, cols = _cell_borders(U, weights, cells), _cell_borders(V, weights, cells)
    squares = (_grams(U, weights, rows) @ _grams(V, 1.0, cols).conj().T).real
    image = s[0] * np.sqrt(squares.clip(0) / np.outer(np.diff(rows), np.diff(cols)))
    norm = LogNorm(max(_SMALLEST_SHOWN * image.max(), np.finfo(float).smallest_subnormal), image.max())
    rows, cols = rows + _first_index(L), cols + _first_index(L)
    mesh = ax.pcolormesh(cols - 0.5, rows - 0.5, image.clip(norm.vmin), norm=norm, rasterized=True)
    in_blocks = max(np.diff(rows).max(), np.diff(cols).max()) > 1
    ax.figure.colorbar(mesh, ax=ax, label="root mean square of a block" if in_blocks else "magnitude")
    ax.set(xlabel="column", ylabel="row", ylim=(rows[-1] - 0.5, rows[0] - 0.5))
    ax.ticklabel_format(style="plain", useOffset=False)
    _whole_ticks(ax.xaxis, ax.yaxis)
    return ax


def contour(L: LowRankMatrix, ax: "Axes | None" = None) -> "Axes":
    """Plot the quadrature nodes behind `L`, and the enclosure of the spectrum, in the complex plane.

    Parameters and result are those of `singular_values`.

    >>> import sparsefrechet as sf
    >>> drawn = sf.plot.contour(sf.frechet("log", sf.gallery.tridiag(50), [(3, 4)]))
    """
    ax = _axes(L, ax, "Nodes and spectrum")
    nodes, outline = np.array(L.info.contour, complex), np.array(L.info.enclosure, complex)
    if not len(nodes):
        return _say(ax, "No quadrature nodes")
    closed = np.append(outline, outline[:1])
    style = "-" if _is_outline(closed) else "."
    ax.plot(closed.real, closed.imag, style, color="C1", linewidth=3, label="enclosure of the spectrum")
    ax.plot(nodes.real, nodes.imag, ".", color="C0", label=f"nodes ({L.info.rule})")
    sizes = abs(np.append(nodes, outline))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not nodes.imag.any() and len(sizes) and sizes.max() / _LINEAR_RANGE > (typical := np.quantile(sizes, 0.1)):
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        ax.tick_params("x", labelrotation=90)
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.legend(fontsize="small")
    return ax


def convergence(L: LowRankMatrix, ax: "Axes | None" = None) -> "Axes":
    """Plot the error estimate of `L` against the node count, for each round of the error control.

    Parameters and result are those of `singular_values`.

    >>> import sparsefrechet as sf
    >>> drawn = sf.plot.convergence(sf.frechet("log", sf.gallery.tridiag(50), [(3, 4)]))
    """
    ax = _axes(L, ax, "Convergence")
    if not (rounds := _rounds(L)):
        return _say(ax, "No error estimates to show")
    ax.semilogy(*zip(*rounds, strict=True), "o-", label="rounds of the error control")
    if 0 < (final := L.info.error_estimate or 0) < np.inf:
        ax.axhline(final, color="C1", linestyle="--", label="final estimate")
    if L.info.rtol:
        ax.axhline(L.info.rtol, color="0.3", linestyle=":", label="tolerance")
    ax.set(xlabel="nodes", ylabel="estimated relative error")
    ax.set_xlim(left=0)
    ax.legend(fontsize="small")
    _whole_ticks(ax.xaxis)
    return ax


def overview(L: LowRankMatrix, *, compact: bool = False) -> "Figure":
    """Return one figure with all four pictures of `L`. It needs no screen; write it with ``savefig``.

    With `compact`, a picture that would show no more than one dot is left out.

    >>> import sparsefrechet as sf
    >>> drawn = sf.plot.overview(sf.frechet("log", sf.gallery.tridiag(50), [(3, 4)]))
    """
    _check(L)
    from matplotlib.figure import Figure

    shown = {
        singular_values: not compact or np.count_nonzero(_singular_values(L)) > 1,
        magnitudes: True,
        contour: len(L.info.contour) > 1,
        convergence: len(_rounds(L)) > 1,
    }
    draws = [draw for draw, wanted in shown.items() if wanted or not compact]
    rows, columns = (2, 2) if len(draws) == 4 else (1, len(draws))
    figure = Figure(figsize=(min(5 * columns, 13), 3.5 * rows), layout="constrained")
    for draw, ax in zip(draws, np.ravel(figure.subplots(rows, columns)), strict=True):
        draw(L, ax)
    return figure


def _singular_values(L: LowRankMatrix) -> np.ndarray:
    return np.linalg.svd(L.compress(0).core, compute_uv=False)


def _rounds(L: LowRankMatrix) -> list[tuple[int, float]]:
    return [(nodes, error) for nodes, error in L.info.history if 0 < error < np.inf]


def _first_index(L: LowRankMatrix) -> int:
    """The tables of a job count from 1 if the job does."""
    job = L.metadata.get("job")
    return int(isinstance(job, dict) and job.get("index_base") == "1")


def _is_outline(closed: np.ndarray) -> bool:
    """Tell a convex outline from eigenvalues: a walk round it is no longer than one round its bounding box."""
    if len(closed) < 2:
        return False
    walk, box = abs(np.diff(closed)).sum(), 2 * (np.ptp(closed.real) + np.ptp(closed.imag))
    return bool(walk > 0 and (walk < box or np.isclose(walk, box, atol=0)))


def _cell_borders(basis: np.ndarray, weights: np.ndarray, cells: int) -> np.ndarray:
    """Split the range of the rows of ``basis * weights`` that are not negligible."""
    norms = np.linalg.norm(basis * weights, axis=1)
    first, last = np.flatnonzero(norms >= _SMALLEST_SHOWN * norms.max())[[0, -1]]
    return np.unique(np.linspace(first, last + 1, cells + 1).round().astype(int))


def _grams(basis: np.ndarray, weights: np.ndarray | float, borders: np.ndarray) -> np.ndarray:
    """Return the flattened Gram matrix of each block of rows: ||X Y^H||^2 = <X^H X, Y^H Y>."""
    blocks = (basis[start:stop] * weights for start, stop in zip(borders[:-1], borders[1:], strict=True))
    return np.array([(block.conj().T @ block).ravel() for block in blocks])


def _check(L: object) -> None:
    if not isinstance(L, LowRankMatrix):
        raise InputError(f"L must be a LowRankMatrix, not {type(L).__name__}; pass a result of frechet or gradient")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise SparseFrechetError("pictures need matplotlib; install the extra [plot], or matplotlib itself") from None


def _axes(L: object, ax: "Axes | None", title: str) -> "Axes":
    _check(L)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained").add_subplot()
    ax.set_title(title)
    return ax


def _say(ax: "Axes", text: str) -> "Axes":
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def _whole_ticks(*axes: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for axis in axes:
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
