"""Microdata as RDF, after the W3C note "Microdata to RDF" (second edition).

<p itemscope itemtype="http://schema.org/City" itemid="#riga"><b itemprop="name">Riga</b></p>

<#riga> a schema:City ; schema:name "Riga" .
"""

import re
from collections.abc import Iterator
from xml.dom.minidom import Document, Element, Node, Text

from rdflib import RDF, XSD, BNode

from proxy.web.terms import Term, Triple, iri, is_absolute, literal

_LINK_ATTRIBUTES = (
    dict.fromkeys(("a", "area", "link"), "href")
    | dict.fromkeys(("audio", "embed", "iframe", "img", "source", "track", "video"), "src")
    | {"object": "data"}
)
_ZONE = r"(Z|[+-]\d\d:\d\d)?"
_CLOCK = r"\d\d:\d\d:\d\d(\.\d+)?"
_TIMES = {
    rf"-?\d{{4,}}-\d\d-\d\d{_ZONE}": XSD.date,
    rf"-?\d{{4,}}-\d\d-\d\dT{_CLOCK}{_ZONE}": XSD.dateTime,
    _CLOCK + _ZONE: XSD.time,
    r"\d{4,}-\d\d": XSD.gYearMonth,
    r"\d{4,}": XSD.gYear,
    r"-?P[\d.YMDTHS]+": XSD.duration,
}
_NUMBERS = {r"[+-]?\d+": XSD.integer, r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?": XSD.double}


def microdata(elements: list[Element], base: str) -> list[Triple]:
    reader = _Reader(elements, base)
    items = [element for element in elements if element.hasAttribute("itemscope")]
    # Nested items are reached from their parents, whose vocabulary they may need.
    for item in sorted(items, key=lambda element: element.hasAttribute("itemprop")):
        reader.item(item, None)
    return reader.triples


def elements_under(root: Document | Element) -> Iterator[Element]:
    return (node for node in _descendants(root) if isinstance(node, Element))


def text_of(element: Element) -> str:
    return "".join(node.data for node in _descendants(element) if isinstance(node, Text))


def _descendants(root: Node) -> Iterator[Node]:
    pending: list[Node] = list(reversed(root.childNodes))
    while pending:
        yield (node := pending.pop())
        pending.extend(reversed(node.childNodes))


class _Reader:
    def __init__(self, elements: list[Element], base: str) -> None:
        self.triples: list[Triple] = []
        self._base = base
        self._by_id = {element.getAttribute("id"): element for element in reversed(elements)}
        self._subjects: dict[Element, Term] = {}

    def item(self, element: Element, vocabulary: str | None) -> Term:
        if element in self._subjects:
            return self._subjects[element]
        name = element.getAttribute("itemid").strip()
        subject = self._subjects[element] = iri(name, self._base) if name else BNode()
        types = [word for word in element.getAttribute("itemtype").split() if is_absolute(word)]
        self.triples += [(subject, RDF.type, iri(word)) for word in types]
        if types:
            vocabulary = types[0][: types[0].rfind("#" if "#" in types[0] else "/") + 1]
        for holder in self._properties(element):
            value = self._value(holder, vocabulary)
            for word in holder.getAttribute("itemprop").split():
                full = word if is_absolute(word) else (vocabulary or "#") + word
                self.triples.append((subject, iri(full, self._base), value))
        return subject

    def _properties(self, item: Element) -> Iterator[Element]:
        referred = [self._by_id.get(name) for name in item.getAttribute("itemref").split()]
        pending = [*item.childNodes, *referred][::-1]
        seen = {item}
        while pending:
            node = pending.pop()
            if isinstance(node, Element) and node not in seen:
                seen.add(node)
                if node.hasAttribute("itemprop"):
                    yield node
                if not node.hasAttribute("itemscope"):
                    pending.extend(reversed(node.childNodes))

    def _value(self, element: Element, vocabulary: str | None) -> Term:
        if element.hasAttribute("itemscope"):
            return self.item(element, vocabulary)
        # The standard allows `content` only on <meta>, but schema.org's examples use it anywhere.
        if element.hasAttribute("content"):
            return literal(element.getAttribute("content"), language=_language(element))
        if (link := _LINK_ATTRIBUTES.get(element.tagName)) and element.hasAttribute(link):
            return iri(element.getAttribute(link).strip(), self._base)
        text, shapes = text_of(element).strip(), {}
        if element.tagName == "time":
            text, shapes = element.getAttribute("datetime").strip() or text, _TIMES
        elif element.tagName in ("data", "meter"):
            text, shapes = element.getAttribute("value").strip(), _NUMBERS
        for shape, datatype in shapes.items():
            if re.fullmatch(shape, text):
                return literal(text, datatype)
        return literal(text, language=_language(element))


def _language(node: object) -> str | None:
    while isinstance(node, Element):
        if node.hasAttribute("lang"):
            return node.getAttribute("lang") or None
        node = node.parentNode
    return None
