"""One self-contained HTML page on a run. Every piece of text from a job is escaped, and the page has no script."""

import base64
import csv
import io
import itertools
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from .. import plot
from .._version import __version__
from ..errors import SparseFrechetError
from ..lowrank import load
from . import layout, wording
from .cells import as_written
from .layout import Record

# Each job's pictures add about 100 kB and a second.
MAX_PICTURED_JOBS = 40
# The rest of a table is in its CSV file.
MAX_TABLE_ROWS = 10


def render(title: str, records: Sequence[Record], folder: Path) -> str:
    pictured = [record.name for record in records if "rank" in record.result][:MAX_PICTURED_JOBS]
    sections = (_section(k, record, folder, record.name in pictured) for k, record in enumerate(records))
    return Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8")).substitute(
        title=escape(title),
        totals=escape(f"{wording.count(len(records), 'job')}: {wording.totals(records)}"),
        overview=_overview(records),
        sections="\n".join(sections),
        footer=escape(f"sparsefrechet {__version__}. Pictures are drawn for up to {MAX_PICTURED_JOBS} jobs."),
    )


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _status(record: Record) -> str:
    return f'<b class="{record.status}">{record.status}</b>'


def _with_cause(record: Record) -> str:
    return wording.outcome(record) + (f"; {record.message}" if record.status == "inaccurate" else "")


def _overview(records: Sequence[Record]) -> str:
    rows = [_cells("th", ["job", "status", "task", "result", "error estimate", "time"])]
    for position, record in enumerate(records):
        estimate = wording.phrases(record.result).get("error estimate", "")
        seconds = "" if record.status == "failed" else f"{record.seconds:.2f} s"
        facts = _cells("td", [wording.title(record), _with_cause(record), estimate, seconds])
        rows.append(f'<td><a href="#job-{position}">{escape(record.name)}</a></td><td>{_status(record)}</td>{facts}')
    return _table(rows, "jobs")


def _table(rows: Iterable[str], kind: str) -> str:
    return f'<div class="scroll"><table class="{kind}">{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'


def _section(position: int, record: Record, folder: Path, pictured: bool) -> str:
    facts = {"task": wording.title(record), **wording.phrases(record.result), "files": ", ".join(record.outputs)}
    listed = "".join(_cells("dt", [heading]) + _cells("dd", [text]) for heading, text in facts.items() if text)
    provenance = layout.to_json(record.model_dump(include={"job", "inputs", "versions", "finished"}))
    parts = [
        f'<section id="job-{position}"><h2>{escape(record.name)} {_status(record)}</h2>',
        f'<p class="{record.status}">{escape(record.message)}</p>' if record.message else "",
        _cells("p", [f"Note: {note}" for note in record.notes]),
        f"<dl>{listed}</dl>",
        _cells("p", wording.readings(record)),
        _pictures(folder / (record.name + layout.RESULT)) if pictured else "",
        *(_first_rows(folder / name) for name in record.outputs if name.endswith(".csv")),
        f"<details><summary>Inputs and versions</summary><pre>{escape(provenance)}</pre></details></section>",
    ]
    return "\n".join(part for part in parts if part)


def _pictures(path: Path) -> str:
    image = io.BytesIO()
    try:
        plot.overview(load(path), compact=True).savefig(image, format="png")
    except (SparseFrechetError, MemoryError) as error:
        return f'<p class="quiet">No pictures: {escape(str(error))}</p>'
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Pictures of the result" src="data:image/png;base64,{data}">'


def _first_rows(path: Path) -> str:
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = (row[:MAX_TABLE_ROWS] for row in itertools.islice(csv.reader(file), MAX_TABLE_ROWS + 1))
    rows = [[as_written(cell) for cell in row] for row in rows]
    table = _table([_cells("th", header), *(_cells("td", row) for row in rows)], "values")
    return f"<details open><summary>Start of {escape(path.name)}</summary>{table}</details>"
