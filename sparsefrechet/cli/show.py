"""The commands that answer at once: show and cond."""

import io
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import AccuracyWarning, InputError
from .terminal import NOT_OK, aligned, json_option, say, say_json

if TYPE_CHECKING:
    from ..batch.schema import Matrix
    from ..lowrank import LowRankMatrix

_PICTURE_FORMATS = ("png", "pdf", "svg")
# Enough to see what the labels look like.
_LABELS_SHOWN = 5


def _section(model: Any, text: str, argument: str) -> Any:
    """Read an argument that is written as in a job file: a word, or a mapping in braces."""
    from pydantic import ValidationError

    from ..batch import document, jobfile

    try:
        return model.model_validate(document.parse(text) if text.startswith("{") else text)
    except document.DocumentError as error:
        raise InputError(f"{argument}: {error}") from None
    except ValidationError as error:
        causes = (f"{argument}: {jobfile.dotted(at)}{cause}" for at, cause in jobfile.causes(error))
        raise InputError("\n".join(causes)) from None


@click.command()
@click.argument("what")
@click.option("--top", type=click.IntRange(min=1), metavar="P", help="List the P largest entries of a result.")
@click.option("--plot", "picture", type=click.Path(path_type=Path), help="Draw a result into a .png, .pdf or .svg.")
@json_option
def show(what: str, top: int | None, picture: Path | None, as_json: bool) -> None:
    """Describe a result, a matrix or an output folder.

    WHAT is a path, or a matrix as in a job file: '{gallery: lesp, n: 50}'.
    """
    from ..batch import layout, outputs
    from ..batch.schema import Matrix
    from .display import describe

    path = Path(what)
    saved = outputs.saved_format(path) if not what.startswith("{") and path.is_file() else None
    if saved not in (None, layout.ARRAY_FORMAT):
        facts, text = _result(path, top, picture)
    elif top or picture:
        raise InputError(f"--top and --plot need the .npz file of a frechet or gradient job, and '{what}' is not one")
    elif saved:
        record = outputs.read_array_record(path)
        facts, text = {"type": "array", **record.result, "metadata": record.model_dump()}, describe(record).plain
    elif not what.startswith("{") and (path.is_dir() or path.suffix == ".json"):
        facts, text = _summary(path / layout.SUMMARY if path.is_dir() else path)
    else:
        facts, text = _matrix(_section(Matrix, what, "WHAT"))
    if as_json:
        say_json(facts)
    else:
        say(text)


def _result(path: Path, top: int | None, picture: Path | None) -> tuple[dict[str, Any], str]:
    from ..batch import outputs, wording
    from ..lowrank import load

    L = load(path)
    facts = {"type": "result", "function": L.info.function, **outputs.describe(L, L.info), "metadata": L.metadata}
    tolerance = {True: "met", False: f"MISSED: {L.info.message}", None: "not checked"}[L.info.converged]
    lines = {"function": L.info.function, **wording.phrases(facts), "tolerance": tolerance}
    text = aligned({heading: line for heading, line in lines.items() if line})
    if top:
        entries = list(zip(*(part.tolist() for part in L.top(top)), strict=True))
        facts["top"] = [{"row": row, "column": column, "value": value} for row, column, value in entries]
        text += "\nlargest entries, with indices from 0:\n"
        text += aligned({f"[{row}, {column}]": f"{value: .10g}" for row, column, value in entries}, "  ")
    if picture:
        _draw(L, picture)
    return facts, text


def _draw(L: "LowRankMatrix", picture: Path) -> None:
    from ..plot import overview
    from ..support.atomic import atomic_write

    if (kind := picture.suffix[1:].lower()) not in _PICTURE_FORMATS:
        raise InputError(f"--plot: cannot tell the format of '{picture}'; end it in .png, .pdf or .svg")
    image = io.BytesIO()
    overview(L).savefig(image, format=kind)
    with atomic_write(picture) as file:
        file.write(image.getvalue())


def _summary(path: Path) -> tuple[dict[str, Any], str]:
    from ..batch import wording
    from ..batch.store import read_summary
    from .display import describe

    summary, records = read_summary(path)
    pending = f"{len(summary['pending']):,} pending" if summary["pending"] else ""
    totals = ", ".join(part for part in (wording.totals(records), pending) if part)
    return summary, "\n".join([*(describe(record).plain for record in records), totals])


def _matrix(spec: "Matrix") -> tuple[dict[str, Any], str]:
    import numpy as np

    from ..batch.inputs import load_matrix

    matrix = load_matrix(spec, Path(), square=False)
    A, labels = matrix.A, matrix.labels
    rows, cols = A.nonzero()
    square = A.shape[0] == A.shape[1]
    facts = {
        "type": "matrix",
        "shape": A.shape,
        "nnz": len(rows),
        "dtype": str(A.dtype),
        "symmetric": square and not (A != A.T).nnz,
        "hermitian": square and not (A != A.conj().T).nnz,
        "bandwidth": abs(rows - cols).max(initial=0),
        "one_norm": np.bincount(A.indices, abs(A.data)).max(initial=0),
        "first_labels": labels and labels[:_LABELS_SHOWN],
    }
    lines = {
        "shape": f"{A.shape[0]:,} by {A.shape[1]:,}",
        "nonzeros": f"{len(rows):,}",
        "entries": "complex" if A.dtype.kind == "c" else "real",
        "symmetry": "symmetric" if facts["symmetric"] else "Hermitian" if facts["hermitian"] else "none",
        "bandwidth": f"{facts['bandwidth']:,}",
        "1-norm": f"{facts['one_norm']:.6g}",
    }
    if labels:
        lines["labels"] = ", ".join(labels[:_LABELS_SHOWN]) + (", ..." if len(labels) > _LABELS_SHOWN else "")
    for note in matrix.notes:
        say(f"note: {note}", err=True)
    return facts, aligned(lines)


@click.command()
@click.argument("matrix")
@click.option("-f", "--function", default="exp", show_default=True, help="As in a job file: '{name: power, p: 0.3}'.")
@click.option("--level", type=click.IntRange(1, 2), default=1, show_default=True, help="2: the condition of level 1.")
@click.option("--relative", is_flag=True, help="Relative, not absolute.")
@json_option
def cond(matrix: str, function: str, level: int, relative: bool, as_json: bool) -> None:
    """Print the condition number of f(A), and its kind.

    MATRIX is a path, or a matrix as in a job file: '{file: A.mtx, scale: -1}'.
    """
    from ..api import condition
    from ..batch.inputs import load_matrix
    from ..batch.schema import Function, Matrix

    f = _section(Function, function, "--function").build()
    loaded = load_matrix(_section(Matrix, matrix, "MATRIX"), Path())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        found = condition.cond(f, loaded.A, level=level, relative=relative)
    for message in (*loaded.notes, *(warning.message for warning in caught)):
        say(f"warning: {message}", err=True)
    status = "inaccurate" if any(issubclass(warning.category, AccuracyWarning) for warning in caught) else "ok"
    if as_json:
        say_json({**asdict(found), "level": level, "relative": relative, "status": status})
    else:
        say(f"{found.value:.10g} ({found.kind.replace('_', ' ')})")
    if status != "ok":
        raise SystemExit(NOT_OK)
