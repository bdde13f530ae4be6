"""GraphML and GEXF: the nodes and edges of the document, with their attributes."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, fromstring
from xml.parsers import expat

from ...errors import InputError
from ..messages import shown

Attributes = dict[str, Any]

_DECLARATION = re.compile(r"\s*<\?xml[^>]{0,200}\?>")
_WHOLE, _REAL = ("int", "integer", "long", "short", "byte", "biginteger"), ("float", "double", "bigdecimal")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_UNDIRECTED = {
    "undirected": True,
    "mutual": True,
    "false": True,
    "0": True,
    "directed": False,
    "true": False,
    "1": False,
}
_TIMES = ("start", "end", "startopen", "endopen", "timestamp", "timestamps", "intervals")


@dataclass
class Network:
    nodes: dict[Hashable, Attributes] = field(default_factory=dict)
    # An attribute that has several values, as in the course of time, holds the list of them.
    edges: list[tuple[Hashable, Hashable, Attributes]] = field(default_factory=list)
    # For each edge, whether it has no direction; None where the file does not say.
    mirrored: list[bool | None] = field(default_factory=list)
    defaults: Attributes = field(default_factory=dict)
    # Whether nodes or edges come and go, and the attributes of edges that hold only for a time.
    dynamic: bool = False
    timed: set[str] = field(default_factory=set)

    def add(self, edge: Element, attributes: Attributes, direction: str | None) -> None:
        if direction is not None and direction.lower() not in _UNDIRECTED:
            raise InputError(f"an edge has the direction {shown(direction)}; make it directed or undirected")
        ends = _required(edge, "source"), _required(edge, "target")
        for end in ends:
            self.nodes.setdefault(end, {})
        self.edges.append((*ends, attributes))
        self.mirrored.append(None if direction is None else _UNDIRECTED[direction.lower()])


def _required(element: Element, name: str) -> str:
    if (value := element.get(name)) is None:
        raise InputError(f"a <{element.tag}> has no {name}; give it one")
    return value


def _refuse_entity(*_: object) -> None:
    raise InputError("it defines XML entities, which can expand without limit; save it again without them")


def _document(text: str) -> tuple[Element, Element]:
    """Return the root and its graph, with no namespaces: they differ between versions, and some writers omit them."""
    if declaration := _DECLARATION.match(text):  # the encoding that it names is already undone
        text = text[declaration.end() :]
    if "<!ENTITY" in text:  # which may be mere text, as in CDATA
        parser = expat.ParserCreate()
        parser.EntityDeclHandler = _refuse_entity
        parser.Parse(text, True)
    root = fromstring(text)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if len(graphs := root.findall("graph")) != 1:
        raise InputError(f"it holds {len(graphs)} graphs; save one flat graph")
    return root, graphs[0]


def _typed(text: str | None, kind: str) -> Any:
    """What does not fit its type stays text, which matters only if it is the weight."""
    text, kind = text or "", kind.lower()
    if kind == "boolean":
        return _TRUTHS.get(text.strip().lower(), text)
    for convert in (int, float) if kind in _WHOLE else (float,) if kind in _REAL else ():
        try:
            return convert(text)
        except ValueError:
            continue
    return text.strip() if "\n" in text else text


def _collected(values: list[tuple[str | None, str | None]], keys: dict[str | None, tuple[str, str]]) -> Attributes:
    found: dict[str, dict[Any, None]] = {}
    for key, text in values:
        if key not in keys:
            raise InputError(f"the attribute {shown(str(key))} is used, but not declared; declare it, or delete it")
        found.setdefault(keys[key][0], {})[_typed(text, keys[key][1])] = None
    return {name: list(each) if len(each) > 1 else next(iter(each)) for name, each in found.items()}


def graphml(text: str) -> Network:
    (root, top), network = _document(text), Network()
    keys: dict[str | None, tuple[str, str]] = {}
    for key in root.findall("key"):
        name, kind = keys[key.get("id")] = key.get("attr.name") or _required(key, "id"), key.get("attr.type", "")
        if key.get("for", "all") in ("edge", "all") and (default := key.findtext("default")) is not None:
            network.defaults[name] = _typed(default, kind)

    def attributes(element: Element) -> Attributes:
        found = _collected([(data.get("key"), data.text) for data in element.findall("data") if not len(data)], keys)
        drawn = element.findtext("data/*/NodeLabel")  # as yEd writes a label
        return found if drawn is None else found | {"label": drawn}

    def add(graph: Element, direction: str | None) -> None:
        direction = graph.get("edgedefault", direction)
        for node in graph.findall("node"):
            network.nodes.setdefault(_required(node, "id"), {}).update(attributes(node))
            for group in node.findall("graph") if node.get("yfiles.foldertype") == "group" else ():
                add(group, direction)
        for edge in graph.findall("edge"):
            network.add(edge, attributes(edge), edge.get("directed", direction))

    add(top, None)
    if top.find(".//hyperedge") is not None:
        raise InputError("it has hyperedges, which no matrix holds; save a graph whose edges have two ends")
    if len(network.edges) < len(top.findall(".//edge")) or len(network.nodes) < len(
        {n.get("id") for n in top.iter("node")}
    ):
        raise InputError("its graphs are nested; save one flat graph")
    return network


def _innermost_first(parent: Element) -> Iterator[Element]:
    for node in parent.findall("nodes/node"):
        yield from _innermost_first(node)
        yield node


def _is_timed(element: Element) -> bool:
    return any(
        time in each.attrib
        for each in (element, *element.findall("spells/*"), *element.findall("slices/*"))
        for time in _TIMES
    )


def gexf(text: str) -> Network:
    (_, graph), network = _document(text), Network()
    keys: dict[str, dict[str | None, tuple[str, str]]] = {"node": {}, "edge": {"weight": ("weight", "double")}}
    for owner, declared in keys.items():
        for key in graph.findall(f"attributes[@class='{owner}']/attribute"):
            name, _ = declared.setdefault(
                key.get("id"), (key.get("title") or _required(key, "id"), key.get("type", ""))
            )
            if owner == "edge" and (default := key.findtext("default")) is not None:
                network.defaults[name] = _typed(default, key.get("type", ""))

    def attributes(element: Element) -> Attributes:
        values = element.findall("attvalues/attvalue")
        written = [(value.get("for", value.get("id")), value.get("value")) for value in values]
        if element.tag == "edge" and "weight" in element.attrib:
            written.append(("weight", element.get("weight")))
        found = _collected(written, keys[element.tag])
        network.dynamic |= _is_timed(element)
        if element.tag == "edge":
            network.timed |= {
                keys["edge"][key][0] for (key, _), value in zip(written, values, strict=False) if _is_timed(value)
            }
        return found | ({"label": element.get("label")} if "label" in element.attrib else {})

    for node in _innermost_first(graph):
        network.nodes.setdefault(_required(node, "id"), {}).update(attributes(node))
    for edge in graph.iter("edge"):
        network.add(edge, attributes(edge), edge.get("type", graph.get("defaultedgetype", "undirected")))
    return network
