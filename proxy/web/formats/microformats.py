"""Microformats2 as RDF, in the namespace http://microformats.org/profile/.

<a class="h-card" href="http://riga.example/">Riga</a>

[] a mf:h-card ; mf:name "Riga" ; mf:url <http://riga.example/> .
"""

import re
from typing import Any

import mf2py
from rdflib import RDF, BNode

from proxy.web.terms import Term, Triple, iri, literal

_NAMESPACE = "http://microformats.org/profile/"
# mf2py parses the page once more, so it is spared the pages that have no root class.
_ROOT_CLASS = re.compile(
    r"""(?i:class)\s*=\s*["']?(?:[^"'<>]*\s)?(?:h-[a-z0-9]|(?:vcard|vevent|adr|geo|hentry|hfeed"""
    r"""|hproduct|hrecipe|hresume|hreview|recipe-main-info)\b)"""
)
_URL = re.compile(r"(?:https?://|mailto:|tel:|urn:)\S+")
_ALWAYS_TEXT = ("name", "summary", "content", "note")


def microformats(page: str, url: str) -> list[Triple]:
    triples: list[Triple] = []
    if _ROOT_CLASS.search(page):
        for item in mf2py.parse(doc=page, url=url, html_parser="html5lib")["items"]:
            _item(item, triples)
    return triples


def _item(item: dict[str, Any], triples: list[Triple]) -> Term:
    properties = item["properties"]
    uid = properties.get("uid", [None])[0]
    subject = iri(uid) if isinstance(uid, str) and _URL.fullmatch(uid) else BNode()
    triples += [(subject, RDF.type, iri(_NAMESPACE + name)) for name in item["type"]]
    for name, values in [*properties.items(), ("children", item.get("children", []))]:
        for value in values:
            triples.append((subject, iri(_NAMESPACE + name), _value(name, value, triples)))
    return subject


def _value(name: str, value: Any, triples: list[Triple]) -> Term:
    if isinstance(value, dict):
        if "type" in value:
            return _item(value, triples)
        value = value.get("value", "")  # The text of e-* markup, or the URL of an image.
    is_link = name not in _ALWAYS_TEXT and _URL.fullmatch(value)
    return iri(value) if is_link else literal(value)
