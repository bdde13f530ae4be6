"""From GraphML, GEXF and GML, and from the graphs of NetworkX, to labels and weights."""

import re
import warnings
from collections.abc import Hashable, Iterable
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
from ..text import HEAD_BYTES
from . import links, markup
from .markup import Network

NAMES = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML"}
# Measured: the parsed document and the graph together take up to this many times the size of the text.
MEMORY_PER_BYTE = 40
_NOT_WEIGHTS = re.compile(
    r"id|key|label|name|type|start|end|time.*|date|.*[ _.]id|x|y|width|networkx_key", re.IGNORECASE
)
_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
# A string, a comment, or a key with a bare value.
_GML_TOKEN = re.compile(r'"[^"]*+"|#.*|\b(?P<key>[A-Za-z]\w*+)\s++(?P<value>[^\s"#\[\]]++)')
_GML_REAL = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))([eE][-+]?[0-9]+)?")
_BY_IGRAPH = re.compile(r'Creator "igraph|<!-- Created by igraph')


def _as_networkx_spells(token: re.Match[str]) -> str:
    """NetworkX splits a value that it does not know: 1e-05 becomes 1, and a key e. Text can never pass for that."""
    key, value = token["key"], token["value"]
    if key is None:
        return "" if token[0].startswith("#") else token[0]
    if real := _GML_REAL.fullmatch(value):
        return f"{key} {real[1]}.{real[2]}" if real[2] and "." not in real[1] else token[0]
    is_word = value[0].isalpha() and value.lower() not in ("inf", "infinity", "nan", "na")
    return token[0] if is_word else f'{key} "{value}"'


def _gml(text: str) -> Network:
    try:
        import networkx as nx
    except ImportError:
        raise InputError("a GML file needs NetworkX; install the extra [networkx]") from None
    # Many published files repeat an edge without saying that they may.
    text = _GML_START.sub(r"\g<0> multigraph 1 ", _GML_TOKEN.sub(_as_networkx_spells, text), count=1)
    with warnings.catch_warnings(action="ignore"):
        graph = nx.parse_gml(text, label="id")
    edges = list(graph.edges(data=True))
    return Network(dict(graph.nodes(data=True)), edges, [not graph.is_directed()] * len(edges))


def _labels(network: Network, name: str) -> tuple[str, ...]:
    """Take the nodes' own labels if each has one of its own. In GraphML, the ids usually are the names."""
    ids = tuple(map(str, network.nodes))
    if name != "graphml" or all(re.fullmatch(r"n[0-9]+", each) for each in ids):
        for key in ("label", "name"):
            found = tuple(str(node[key]) for node in network.nodes.values() if key in node)
            if len(set(found)) == len(ids):
                return found
    if len(set(ids)) < len(ids):
        raise InputError("two nodes have the same id; give each its own")
    return ids


def edges_of(
    nodes: Iterable[Hashable], edges: Any, weight: str | None, default: object = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of each edge's ends in the order of the nodes, and its weight."""
    place = {node: k for k, node in enumerate(nodes)}
    ends, weights = np.empty((len(edges), 2), np.int64), []
    for k, (source, target, data) in enumerate(edges):
        ends[k], value = (place[source], place[target]), data.get(weight, default)
        try:
            weights.append(complex(value))
        except (TypeError, ValueError, OverflowError):
            edge = f"{shown(str(source))} to {shown(str(target))}"
            if isinstance(value, list):
                raise InputError(
                    f"the {weight} of the edge from {edge} has several values, as in a graph that changes in time; "
                    "save the graph at one time, or set weight to False or to another attribute"
                ) from None
            raise InputError(f"the {weight} of the edge from {edge} is {shown(str(value))}; make it a number") from None
    values = np.array(weights, complex)
    return ends, values if values.imag.any() else values.real


def possible_weights(attributes: dict[Any, Any]) -> list[str]:
    firsts = {key: value[0] if isinstance(value, list) and value else value for key, value in attributes.items()}
    numeric = (str(key) for key, value in firsts.items() if isinstance(value, Number))
    return [key for key in numeric if not _NOT_WEIGHTS.fullmatch(key)]


def _weight(network: Network, wanted: str | int | None, doubts: list[str]) -> str | None:
    attributes = dict(network.defaults)
    for *_, data in network.edges:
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


def _doubts(network: Network, weight: str | None, head: str, name: str, options: Options) -> Iterable[str]:
    if (network.dynamic or weight in network.timed) and options.format is None:
        yield (
            "the graph changes in time, and the edges of all times were taken together; save the graph at one time, "
            f"or set format to '{name}' if that is meant"
        )
    if None in network.mirrored and options.directed is None:
        yield "it does not say whether edges have a direction, so they were given none; set directed to True or False"
    lacking = weight and weight not in network.defaults and any(weight not in data for *_, data in network.edges)
    if lacking and options.weight is None and _BY_IGRAPH.search(head):
        yield (
            f"edges with no {weight} count 1, but igraph leaves out just those that are NaN; fill them in, "
            f"or set weight to {shown(str(weight))} if 1 is meant"
        )


def read(text: str, name: str, options: Options) -> Reading:
    memory.require(MEMORY_PER_BYTE * len(text), f"reading it as {NAMES[name]}", LARGER_MACHINE)
    try:
        network = {"gml": _gml, "graphml": markup.graphml, "gexf": markup.gexf}[name](text)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the parsers raise a dozen unrelated classes
        raise damaged(f"{NAMES[name]} file", error) from None
    doubts: list[str] = []
    weight = _weight(network, options.weight, doubts)
    ends, weights = edges_of(
        network.nodes, network.edges, weight, network.defaults.get(weight or "", 1) if weight else 1
    )
    doubts += _doubts(network, weight, text[:HEAD_BYTES], name, options)
    mirrored = np.array([not options.directed if each is None else each for each in network.mirrored], bool)
    found = links.reading(
        NAMES[name], _labels(network, name), ends, weights, mirrored, weight and shown(weight), options
    )
    return replace(found, doubts=(*doubts, *found.doubts))
