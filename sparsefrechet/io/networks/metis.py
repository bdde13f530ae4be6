"""The graph files of METIS: the numbers of nodes and edges, and then a line of neighbours for each node."""

import re

import numpy as np

from ..assemble import from_entries, numbered_labels
from ..cells import Cells
from ..messages import COPY_AGAIN, at_line
from ..options import Options
from ..reading import Reading
from ..text import require_memory_for_cells

SUFFIXES = (".graph", ".metis", ".mgraph")
_HEADER = re.compile(
    r"(?:[ \t]*(?:%.*)?\n)*+[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,18})(?:[ \t]+([01]{1,3})(?:[ \t]+([0-9]{1,4}))?)?[ \t]*\n"
)


def may_be(text: str) -> bool:
    """Say whether the first line counts the nodes that have a line, which is cheap to see."""
    header = _HEADER.match(text)
    if header is None:
        return False
    lines = text.count("\n", header.end()) - text.count("\n%", header.end() - 1)
    return lines - (len(text) - len(text.rstrip())) <= int(header[1]) <= lines + 1


def read(text: str, options: Options) -> Reading:
    if (header := _HEADER.match(text)) is None:
        raise at_line(1, "a METIS file starts with the numbers of nodes and edges; check format")
    require_memory_for_cells(text)
    n, edges, top = int(header[1]), int(header[2]), text.count("\n", 0, header.end())
    sized, node_weighted, weighted = (flag == "1" for flag in (header[3] or "").zfill(3))
    skipped, step = sized + node_weighted * int(header[4] or 1), 1 + weighted
    lines = enumerate(text[header.end() :].split("\n"), top + 1)
    rows = [(number, line.split()) for number, line in lines if not line.startswith("%")]
    if len(rows) < n or any(words for _, words in rows[n:]):
        raise at_line(top, f"as a METIS file it declares {n} nodes, but has another number of lines; {COPY_AGAIN}")
    links = ((number, words[at : at + step]) for number, words in rows for at in range(skipped, len(words), step))
    cells = Cells.from_rows(links, step, "each neighbour in this METIS file has a weight; correct the line")
    if len(cells.lines) != 2 * edges:
        raise at_line(
            top, f"as a METIS file it declares {edges} edges, but lists {len(cells.lines) / 2:g}; {COPY_AGAIN}"
        )
    sources = np.searchsorted([number for number, _ in rows], cells.lines)
    targets = cells.part(columns=[0]).whole_numbers(1, n, "a node")[:, 0] - 1
    weighted = weighted and options.weight is not False
    weights = cells.part(columns=[1]).numbers(options.decimal)[:, 0] if weighted else np.ones(len(targets))
    matrix = from_entries((n, n), sources, targets, weights)
    if len(lopsided := (matrix != matrix.T).nonzero()[0]):
        raise at_line(rows[lopsided[0]][0], "in a METIS file, each edge is listed alike at both its nodes; correct it")
    how = f"METIS, undirected; {'weights from the file' if weighted else 'no weights'}"
    return Reading(matrix, how, numbered_labels(n, 1, len(targets)))
