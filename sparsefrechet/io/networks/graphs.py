"""GraphML, GEXF and GML, through NetworkX, and the graphs that it holds in memory."""

import io
import re
import warnings
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from ...errors import InputError
from ...support import memory
from ..limits import LARGER_MACHINE
from ..messages import damaged, listed, shown
from ..options import Options
from ..reading import Reading
from . import links

NAMES = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML"}
# Measured: the parsed document and the graph together take up to this many times the size of the text.
MEMORY_PER_BYTE = 40
_NOT_WEIGHTS = re.compile(
    r"id|key|label|name|type|start|end|time.*|date|.*[ _.]id|x|y|width|networkx_key", re.IGNORECASE
)
_XML_DECLARATION = re.compile(r"\s*<\?xml[^>]{0,200}\?>")
_NOT_MARKUP = re.compile(r"<!--.*?-->|<!\[CDATA\[.*?\]\]>", re.DOTALL)
_XML_EDGE = re.compile(r"<(?:\w+:)?edge[\s/>]")
_GEXF_VERSION = re.compile(r"https?://(?:www\.)?gexf\.net/1\.[0-9](?:draft)?")
_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)


def _parsed(nx: Any, text: str, name: str) -> Any:
    if name == "gml":
        # Many published files repeat an edge without saying that they may.
        return nx.parse_gml(_GML_START.sub(r"\g<0> multigraph 1 ", text, count=1), label="id")
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which can expand without limit; save it again without them")
    if declaration := _XML_DECLARATION.match(text):  # the encoding that it names is already undone
        text = text[declaration.end() :]
    if name == "graphml":
        graph = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
    else:  # nodes and edges are the same in all versions, and NetworkX knows only some
        graph = nx.read_gexf(io.BytesIO(_GEXF_VERSION.sub("http://www.gexf.net/1.2draft", text).encode()))
    written = len(_XML_EDGE.findall(_NOT_MARKUP.sub("", text)))
    if graph.number_of_edges() < written:
        raise InputError(
            f"NetworkX finds {graph.number_of_edges()} of its {written} edges, so graphs are nested, or there are "
            "several, or edges share an id; save one flat graph"
        )
    return graph


def _labels(graph: Any, name: str) -> tuple[str, ...]:
    """Take the nodes' own labels if each has one of its own. In GraphML, the ids usually are the names."""
    ids = tuple(map(str, graph))
    if name != "graphml" or all(re.fullmatch(r"n[0-9]+", each) for each in ids):
        for key in ("label", "name"):
            found = tuple(str(value) for _, value in graph.nodes(data=key) if value is not None)
            if len(set(found)) == len(ids):
                return found
    if len(set(ids)) < len(ids):
        raise InputError("two nodes have the same id; give each its own")
    return ids


def edges_of(graph: Any, weight: str | None, default: object = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of each edge's ends in the order of the nodes, and its weight."""
    place = {node: k for k, node in enumerate(graph)}
    ends, weights = np.empty((graph.number_of_edges(), 2), np.int64), []
    for k, (source, target, data) in enumerate(graph.edges(data=True)):
        ends[k], value = (place[source], place[target]), data.get(weight, default)
        try:
            weights.append(complex(value))
        except (TypeError, ValueError, OverflowError):
            edge = f"{shown(str(source))} to {shown(str(target))}"
            raise InputError(f"the {weight} of the edge from {edge} is {shown(str(value))}; make it a number") from None
    values = np.array(weights, complex)
    return ends, values if values.imag.any() else values.real


def possible_weights(attributes: dict[Any, Any]) -> list[str]:
    numeric = (str(key) for key, value in attributes.items() if isinstance(value, Number))
    return [key for key in numeric if not _NOT_WEIGHTS.fullmatch(key)]


def _weight(graph: Any, wanted: str | int | None, doubts: list[str]) -> str | None:
    attributes = (
        dict(graph.graph.get("edge_default") or {}) if isinstance(graph.graph.get("edge_default"), dict) else {}
    )
    for *_, data in graph.edges(data=True):
        attributes |= data
    if wanted is False or wanted in attributes:
        return str(wanted) if wanted else None
    if wanted is not None:
        raise InputError(
            f"no edge has the attribute {shown(str(wanted))}; set weight to False or one of {listed(attributes)}"
        )
    if usual := [key for name in ("weight", "value") for key in attributes if str(key).lower() == name]:
        return usual[0]
    if numeric := possible_weights(attributes):
        doubts.append(
            f"no attribute is called 'weight', so each edge counts 1; set weight to False or {listed(numeric)}"
        )
    return None


def read(text: str, name: str, options: Options) -> Reading:
    try:
        import networkx as nx
    except ImportError:
        raise InputError(f"a {NAMES[name]} file needs NetworkX; install the extra [networkx]") from None
    memory.require(MEMORY_PER_BYTE * len(text), f"reading it as {NAMES[name]}", LARGER_MACHINE)
    doubts: list[str] = []
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = _parsed(nx, text, name)
        weight = _weight(graph, options.weight, doubts)
        defaults = graph.graph.get("edge_default")
        ends, weights = edges_of(graph, weight, defaults.get(weight, 1) if isinstance(defaults, dict) else 1)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the parsers raise a dozen unrelated classes
        if "irected" in str(error) and "edge found in" in str(error):
            raise InputError(
                "it mixes directed and undirected edges, which NetworkX does not read; use Pajek"
            ) from None
        raise damaged(f"{NAMES[name]} file", error) from None
    found = links.reading(
        NAMES[name], _labels(graph, name), ends, weights, not graph.is_directed(), weight and shown(weight), options
    )
    return replace(found, doubts=(*doubts, *found.doubts))
