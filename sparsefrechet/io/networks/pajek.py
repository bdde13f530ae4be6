"""Pajek's .net files.

NetworkX's reader takes the edges that follow arcs for arcs, reads only the first neighbour in a list, and merges nodes
that share a label, all without a word. So it is not used.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..assemble import numbered_labels
from ..cells import Cells, Row, is_number
from ..messages import COPY_AGAIN, at_line, shown
from ..options import Options
from ..reading import Reading
from ..text import numbered_lines, require_memory_for_cells
from . import links

START = re.compile(r"(?:\s*(?:%|\*network).*\n)*+\s*\*vertices\s+[0-9]", re.IGNORECASE)
_VERTEX = re.compile(r'\s*([0-9]{1,18})(?:\s+(?:"([^"]*)"|(\S+))|\s*$)')
_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
# These say something about the nodes of a project's network, and have a list of vertices of their own.
_ABOUT_NODES = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def _sections(text: str) -> Iterator[tuple[int, list[str], list[tuple[int, str]]]]:
    section: tuple[int, list[str], list[tuple[int, str]]] = (1, ["*network"], [])
    for number, line in numbered_lines(text):
        if line.lstrip().startswith("*"):
            yield section
            section = number, line.lower().split(), []
        elif not line.lstrip().startswith("%"):
            section[2].append((number, line))
    yield section


def _labels(start: int, words: list[str], lines: list[tuple[int, str]], entries: int) -> tuple[str, ...]:
    if len(words) < 2 or not re.fullmatch("[0-9]{1,18}", words[1]):
        raise at_line(start, "expected the number of vertices after *Vertices; correct the line")
    numbers = numbered_labels(int(words[1]), 1, entries)
    labels = list(numbers)
    for number, line in lines:
        if not (vertex := _VERTEX.match(line)) or not 1 <= int(vertex[1]) <= len(labels):
            raise at_line(number, f"{shown(line)} is not a vertex from 1 to {len(labels)}; correct it")
        labels[int(vertex[1]) - 1] = vertex[2] or vertex[3] or vertex[1]
    return tuple(labels) if len(set(labels)) == len(labels) else numbers


def _triplets(kind: str, start: int, lines: list[tuple[int, str]], n: int) -> Iterator[Row]:
    if kind == "*matrix" and len(lines) != n:
        problem = f"the matrix has {len(lines)} rows for {n} vertices"
        raise at_line(start, f"{problem}; save a two-mode network with *Edges, or {COPY_AGAIN}")
    for row, (number, line) in enumerate(lines, 1):
        words = line.split()
        if kind == "*matrix":
            if len(words) != n:
                raise at_line(number, f"the row has {len(words)} values for {n} vertices; correct it")
            yield from ((number, [str(row), str(k), word]) for k, word in enumerate(words, 1) if word.strip("0."))
        elif kind.endswith("list"):
            yield from ((number, [words[0], word, "1"]) for word in words[1:])
        else:  # what follows the ends is a weight, or else how to draw the link
            has_weight = len(words) > 2 and (is_number(words[2]) or not words[2].isalpha())
            yield number, words[:3] if has_weight else [*words[:2], "1"]


def read(text: str, options: Options) -> Reading:
    require_memory_for_cells(text)
    labels: tuple[str, ...] | None = None
    rows: list[Row] = []
    mirrored: list[bool] = []
    skipping = linked = False
    for start, words, lines in _sections(text):
        kind = words[0]
        skipping = kind in _ABOUT_NODES or (skipping and kind == "*vertices")
        if kind == "*vertices" and not skipping:
            if labels is not None:
                raise at_line(start, "a second network starts; save each in a file of its own")
            labels = _labels(start, words, lines, text.count("\n"))
        elif kind in _LINKS and labels is not None:
            rows += _triplets(kind, start, lines, len(labels))
            mirrored += [kind.startswith("*edges")] * (len(rows) - len(mirrored))
            linked = True
        elif not skipping and (kind != "*network" or lines):
            raise at_line(start, f"expected *Vertices, and then *Edges or *Arcs, but found {shown(kind)}; check format")
    if labels is None or not linked:
        raise at_line(text.count("\n"), f"the file ends before *Edges or *Arcs; {COPY_AGAIN}")
    cells = Cells.from_rows(rows, 3, "a link has two vertices and a weight; correct it")
    ends = cells.part(columns=slice(2)).whole_numbers(1, len(labels), "a vertex") - 1
    weights = cells.part(columns=[2]).numbers(options.decimal)[:, 0]
    weighted_by = "the file" if (weights != 1).any() else None
    return links.reading("Pajek", labels, ends, weights, np.array(mirrored, bool), weighted_by, options)
