"""The graph files of the DIMACS challenges: a problem line "p", and then edges "e" or arcs "a"."""

import re

import numpy as np

from ..assemble import from_links, numbered_labels
from ..cells import Cells, Row
from ..messages import COPY_AGAIN, at_line, direction_of, shown
from ..options import Options
from ..reading import Reading
from ..text import numbered_lines, require_memory_for_cells

START = re.compile(r"(?:[ \t]*(?:c.*)?\n)*+[ \t]*p[ \t]+(\w+)[ \t]+([0-9]{1,18})[ \t]+([0-9]{1,18})[ \t]*\n")
# Comments, and what is said of single nodes: sources, sinks, supplies and coordinates.
_NOT_LINKS = ("c", "n", "v", "d", "x")


def _links(text: str, top: int, weighted: bool) -> tuple[list[Row], list[bool]]:
    rows, mirrored = [], []
    for number, line in numbered_lines(text):
        kind, *words = line.split()
        if number <= top or kind in _NOT_LINKS or kind.startswith("c"):
            continue
        if kind.isdigit():  # the PACE challenges leave out the letter
            kind, words = "e", [kind, *words]
        if kind not in ("e", "a"):
            raise at_line(number, f"{shown(line)} is no edge or arc of a DIMACS file; correct it")
        if weighted and len(words) > 3:
            raise at_line(number, "a link has several numbers, such as bounds and a cost; set weight to False")
        rows.append((number, [*words, "1"] if weighted and len(words) == 2 else words[: 2 + weighted]))
        mirrored.append(kind == "e")
    return rows, mirrored


def read(text: str, options: Options) -> Reading:
    if (start := START.match(text)) is None:
        raise at_line(1, "a DIMACS file starts with a line like 'p edge 6 5', after any comments; check format")
    top, n, declared = text.count("\n", 0, start.end()), int(start[2]), int(start[3])
    if start[1] in ("cnf", "wcnf", "sat"):
        raise at_line(top, "it is a DIMACS formula, not a graph; name a matrix file")
    require_memory_for_cells(text)
    weighted = options.weight is not False
    rows, flags = _links(text, top, weighted)
    labels, cells = numbered_labels(n, 1, len(rows)), Cells.from_rows(rows, 2 + weighted, "a link has two nodes")
    sources, targets = (cells.part(columns=slice(2)).whole_numbers(1, n, "a node") - 1).T
    weights = cells.part(columns=[2]).numbers(options.decimal)[:, 0] if weighted else np.ones(len(rows))
    mirrored = np.array(flags, bool) | (options.directed is False)
    matrix = from_links(n, sources, targets, weights, cells.lines, mirrored)
    # Files differ in whether they list, and whether they count, both ways of an edge.
    problem = f"line {top} declares {declared} links, and {len(rows)} follow; {COPY_AGAIN}, or correct that line"
    counted = declared == len(rows) or 2 * declared == len(rows) == matrix.nnz
    if not counted and declared != 2 * len(rows):
        raise at_line(text.rstrip().count("\n") + 1, problem)
    how = f"DIMACS, {direction_of(mirrored)}; {'weights from the file' if (weights != 1).any() else 'no weights'}"
    return Reading(matrix, how, labels, () if counted else (problem,))
