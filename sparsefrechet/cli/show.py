"""The commands that answer at once: show and cond."""

import io
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import AccuracyWarning, InputError
from ..support.facts import as_text
from .reading import given, how_read, matrix_named, reader_flags, section
from .terminal import NOT_OK, json_option, say, say_json

if TYPE_CHECKING:
    from ..batch.schema import Matrix
    from ..lowrank import LowRankMatrix

_PICTURE_FORMATS = ("png", "pdf", "svg")


@click.command()
@click.argument("what")
@click.option("--top", type=click.IntRange(min=1), metavar="P", help="List the P largest entries of a result.")
@click.option("--plot", "picture", type=click.Path(path_type=Path), help="Draw a result into a .png, .pdf or .svg.")
@reader_flags
@json_option
def show(what: str, top: int | None, picture: Path | None, as_json: bool, **flags: Any) -> None:
    """Describe a result, a matrix or an output folder.

    WHAT is a path, or a matrix as in a job file: '{gallery: lesp, n: 50}'.
    """
    from ..batch import layout, outputs
    from .display import describe

    path = Path(what)
    saved = outputs.saved_format(path) if not what.startswith("{") and path.is_file() else None
    is_summary = not what.startswith("{") and (path.is_dir() or path.suffix == ".json")
    if (saved or is_summary) and given(flags):
        raise InputError(f"--{min(given(flags)).replace('_', '-')} is for a matrix file, and '{what}' holds results")
    if saved not in (None, layout.ARRAY_FORMAT):
        facts, text = _result(path, top, picture)
    elif top or picture:
        raise InputError(f"--top and --plot need the .npz file of a frechet or gradient job, and '{what}' is not one")
    elif saved:
        record = outputs.read_array_record(path)
        facts, text = {"type": "array", **record.result, "metadata": record.model_dump()}, describe(record).plain
    elif is_summary:
        facts, text = _summary(path / layout.SUMMARY if path.is_dir() else path)
    else:
        facts, text = _matrix(matrix_named(what, "WHAT", flags))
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
    text = as_text({heading: line for heading, line in lines.items() if line})
    if top:
        entries = list(zip(*(part.tolist() for part in L.top(top)), strict=True))
        facts["top"] = [{"row": row, "column": column, "value": value} for row, column, value in entries]
        text += "\nlargest entries, with indices from 0:\n"
        listed = {f"[{row}, {column}]": f"{value: .10g}" for row, column, value in entries}
        if labels := list(map(str, L.labels or ())) if L.shape[0] == L.shape[1] else None:
            width = max(map(len, listed.values()), default=0)
            for entry, place in zip(facts["top"], listed, strict=True):
                entry |= {"row_label": labels[entry["row"]], "column_label": labels[entry["column"]]}
                listed[place] = f"{listed[place]:{width}}  {entry['row_label']} -> {entry['column_label']}"
        text += as_text(listed, "  ")
    if picture:
        _draw(L, picture)
    return facts, text


def _draw(L: "LowRankMatrix", picture: Path) -> None:
    from ..plot import overview
    from ..support.atomic import atomic_write

    if (kind := picture.suffix[1:].lower()) not in _PICTURE_FORMATS:
        raise InputError(f"--plot: cannot tell the format of '{picture}'; end it in .png, .pdf or .svg")
    image = io.BytesIO()
    overview(L, compact=True).savefig(image, format=kind)
    with atomic_write(picture) as file:
        file.write(image.getvalue())


def _summary(path: Path) -> tuple[dict[str, Any], str]:
    from ..batch import wording
    from ..batch.store import read_summary
    from .display import listing

    summary, records = read_summary(path)
    pending = f"{len(summary['pending']):,} pending" if summary["pending"] else ""
    totals = ", ".join(part for part in (wording.totals(records), pending) if part)
    return summary, "\n".join([*(lines.plain for lines in listing(records)), totals])


def _matrix(spec: "Matrix") -> tuple[dict[str, Any], str]:
    import numpy as np

    from ..batch.inputs import load_matrix

    matrix = load_matrix(spec, Path(), square=False)
    A, (reading, reading_lines) = matrix.A, how_read(matrix)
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
        **reading,
    }
    lines = {
        "shape": f"{A.shape[0]:,} by {A.shape[1]:,}",
        "nonzeros": f"{len(rows):,}",
        "entries": "complex" if A.dtype.kind == "c" else "real",
        "symmetry": "symmetric" if facts["symmetric"] else "Hermitian" if facts["hermitian"] else "none",
        "bandwidth": f"{facts['bandwidth']:,}",
        "1-norm": f"{facts['one_norm']:.6g}",
    }
    for note in matrix.notes:
        say(f"note: {note}", err=True)
    return facts, as_text(lines | reading_lines)


@click.command()
@click.argument("matrix")
@click.option("-f", "--function", default="exp", show_default=True, help="As in a job file: '{name: power, p: 0.3}'.")
@click.option("--level", type=click.IntRange(1, 2), default=1, show_default=True, help="2: the condition of level 1.")
@click.option("--relative", is_flag=True, help="Relative, not absolute.")
@reader_flags
@json_option
def cond(matrix: str, function: str, level: int, relative: bool, as_json: bool, **flags: Any) -> None:
    """Print the condition number of f(A), and its kind.

    MATRIX is a path, or a matrix as in a job file: '{file: A.mtx, scale: -1}'.
    """
    from .. import condition
    from ..batch.inputs import load_matrix
    from ..batch.schema import Function

    f = section(Function, function, "--function").build()
    loaded = load_matrix(matrix_named(matrix, "MATRIX", flags), Path())
    reading, lines = how_read(loaded)
    if loaded.labels and not as_json:  # the standard output stays one number, for scripts
        say(as_text(lines), err=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        found = condition.cond(f, loaded.A, level=level, relative=relative)
    for message in (*loaded.notes, *(warning.message for warning in caught)):
        say(f"warning: {message}", err=True)
    status = "inaccurate" if any(issubclass(warning.category, AccuracyWarning) for warning in caught) else "ok"
    if as_json:
        say_json({**asdict(found), "level": level, "relative": relative, "status": status, **reading})
    else:
        say(f"{found.value:.10g} ({found.kind.replace('_', ' ')})")
    if status != "ok":
        raise SystemExit(NOT_OK)
