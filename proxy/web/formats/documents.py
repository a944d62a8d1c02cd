"""Tell a document's format, trusting its content over its label, and read it."""

import re
from dataclasses import dataclass
from pathlib import PurePosixPath
from urllib.parse import urlsplit

from rdflib.parser import StringInputSource
from rdflib.plugins.parsers.notation3 import BadSyntax

from proxy.web.errors import QueryError
from proxy.web.formats.decoding import decode, decode_page, gunzip, refuse_external_entities
from proxy.web.formats.html import read_page
from proxy.web.formats.jsonld import Contexts, read_json_ld
from proxy.web.formats.sink import Sink
from proxy.web.store import Dataset

ACCEPT = (
    "text/turtle, application/n-triples;q=0.95, application/rdf+xml;q=0.9, "
    "application/trig;q=0.9, application/n-quads;q=0.9, application/ld+json;q=0.8, text/n3;q=0.7, "
    "text/html;q=0.5, application/xhtml+xml;q=0.5, */*;q=0.1"
)

# By rdflib's name: the title, the media types and the file extensions.
_FORMATS = {
    "turtle": ("Turtle", "text/turtle application/x-turtle application/turtle", ".ttl"),
    "nt": ("N-Triples", "application/n-triples", ".nt"),
    "trig": ("TriG", "application/trig application/x-trig", ".trig"),
    "nquads": ("N-Quads", "application/n-quads text/x-nquads", ".nq .nquads"),
    "n3": ("N3", "text/n3 text/rdf+n3", ".n3"),
    "xml": ("RDF/XML", "application/rdf+xml", ".rdf .rdfs .owl .xml"),
    "json-ld": ("JSON-LD", "application/ld+json application/json", ".jsonld .json"),
    "html": ("HTML", "text/html application/xhtml+xml", ".html .htm .xhtml"),
}
_BY_MEDIA_TYPE = {key: name for name, row in _FORMATS.items() for key in row[1].split()}
_BY_EXTENSION = {key: name for name, row in _FORMATS.items() for key in row[2].split()}
_TURTLE_FAMILY = ("turtle", "trig", "nquads", "n3", "nt")

_XML_PROLOG = r"(?:\s|<\?.*?\?>|<!--.*?-->)*+"
_HTML = re.compile(
    _XML_PROLOG + r"<(?:!doctype\s+html|(?:html|head|body|div|span|p|a|meta|title|script|article"
    r"|section|main|ul|ol|table|h[1-6]|link)(?:\s+[\w:-]+\s*[=>]|\s+itemscope|>\s*(?!\s|<\w+:/)))",
    re.IGNORECASE | re.DOTALL,
)
_XML = re.compile(r"\s*<(?:\?xml|!--|!DOCTYPE|[\w:.-]+\s[^<>]*xmlns)")
_JSON = re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:\{|\]\s*$))')
_TURTLE = re.compile(
    r"(?:\s|#[^\n]*)*+(?:@prefix|@base|prefix\s+[\w.-]*:|base\s*<|_:|<(?:#|\w+:[^\s>]*[/:]|>))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Document:
    dataset: Dataset
    format: str


def format_by_name(path: str) -> str | None:
    return _BY_EXTENSION.get(PurePosixPath(path.lower().removesuffix(".gz")).suffix)


def read_document(
    data: bytes,
    base: str,
    contexts: Contexts,
    *,
    media_type: str = "",
    charset: str | None = None,
    linked_context: str | None = None,
    max_bytes: int | None = None,
) -> Document:
    """Raise a ValueError of one line if the bytes are in none of the formats."""
    data = gunzip(data, max_bytes)
    labels = [_BY_MEDIA_TYPE.get(media_type), format_by_name(urlsplit(base).path)]
    start = decode_page(data[:16384], charset)
    candidates = _candidates(start, [label for label in labels if label])
    text = decode_page(data, charset) if candidates == ["html"] else decode(data, charset)
    complaints = []
    for name in candidates:
        dataset = Dataset()
        try:
            _parse(name, text, base, Sink(dataset), contexts, linked_context)
        except (QueryError, MemoryError):
            raise
        except Exception as error:  # rdflib's parsers fail with errors of every kind.
            complaints.append(f"not valid {_FORMATS[name][0]}: {_one_line(error)}")
        else:
            return Document(dataset, name)
    raise ValueError(complaints[0])


def _candidates(start: str, labels: list[str]) -> list[str]:
    """The formats to try. The first one's complaint is the one reported."""
    family = list(dict.fromkeys([*(x for x in labels if x in _TURTLE_FAMILY), *_TURTLE_FAMILY]))
    if _JSON.match(start):
        return ["json-ld"]
    if _TURTLE.match(start):
        return family
    # Any text at all is valid HTML, so HTML is never a fallback: it would hide a broken file.
    is_labelled_page = labels[:1] == ["html"]
    if _HTML.match(start) and not (labels[:1] == family[:1] and "</" not in start):
        return ["html"]
    if _XML.match(start) and (not is_labelled_page or "rdf-syntax-ns#" in start):
        return ["xml"]
    if is_labelled_page:
        return ["html"]
    return list(dict.fromkeys([*(label for label in labels if label != "html"), *family]))


def _parse(
    name: str, text: str, base: str, sink: Sink, contexts: Contexts, linked_context: str | None
) -> None:
    if name == "html":
        read_page(text, base, sink, contexts)
    elif name == "json-ld":
        read_json_ld(text, base, sink, contexts, linked_context)
    else:
        if name == "xml":
            # The text is decoded already, so its declaration no longer holds.
            text = re.sub(r"^\s*<\?xml\s.*?\?>", "", text, count=1, flags=re.DOTALL)
            refuse_external_entities(text)
        elif "\n" not in text:
            text = text.replace("\r", "\n")
        sink.graph().parse(StringInputSource(text), format=name, publicID=base)


def _one_line(error: Exception) -> str:
    if isinstance(error, BadSyntax):
        return f"line {error.lines + 1}: {error._why}"
    return " ".join(str(error).split())[:300] or type(error).__name__
