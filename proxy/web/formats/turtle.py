"""Turtle and its kin. Oxigraph reads nearly all, and rdflib N3 and what bends the grammar."""

import io
import re
from collections import Counter
from collections.abc import Callable, MutableSequence
from decimal import Decimal
from functools import cache
from typing import Any

import pyoxigraph as ox
from rdflib import XSD, Graph
from rdflib.parser import InputSource
from rdflib.plugins.parsers.notation3 import BadSyntax, RDFSink, SinkParser
from rdflib.plugins.parsers.trig import TrigSinkParser

from proxy.web.formats.faults import CUT_OFF, Invalid, one_line
from proxy.web.formats.oxigraph import FORMATS, Declined, Rdf12, read_quads
from proxy.web.formats.sink import Sink
from proxy.web.store import Dataset
from proxy.web.terms import iri, literal

FAMILY = ("turtle", "trig", "nquads", "n3", "nt")

# Some thousands of them within each other overflow Oxigraph's stack, which ends the process.
_MAX_TRIPLE_TERMS = 100
_LANGUAGE_TAG = re.compile(rb"@(?<=[\"']@)([A-Za-z][A-Za-z0-9-]*)")
_POSITION = re.compile(r"^Parser error [^:]*: ")


def read_turtle(data: bytes, names: list[str], base: str) -> tuple[Dataset, str]:
    """Read UTF-8 as the first of the named formats that fits, and tell which that was."""
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    faults: dict[str, SyntaxError] = {}
    has_statements = False
    for name in filter(FORMATS.__contains__, names):
        if data.count(b"<<(") > _MAX_TRIPLE_TERMS:
            break
        dataset = Dataset()
        try:
            read_quads(data, name, base, dataset, _spellings(data))
        except SyntaxError as error:
            faults[name] = error.with_traceback(None)
            has_statements |= bool(dataset.default or dataset.named)
        except Declined:
            break
        except Rdf12:
            raise
        except ValueError as error:
            raise Invalid(name, one_line(error)) from None
        else:
            return dataset, name
    if not faults:
        return _read_slowly(data.decode(), names, base)
    # The parser that came furthest had the right format.
    name = max(faults, key=lambda each: faults[each].lineno or 0)
    if _is_at_end(faults[name], data, has_statements):
        raise Invalid(name, f"line {faults[name].lineno}: {CUT_OFF}")
    try:
        return _read_slowly(data.decode(), names, base)
    except Invalid:
        if names[0] == "n3":
            raise
        raise Invalid(name, _described(faults[name], data, name, base)) from None


def _spellings(data: bytes) -> Callable[[str], str]:
    """From a language tag in lower case to the way that the document mostly writes it."""

    @cache
    def written() -> dict[str, str]:
        counts = Counter(found[1] for found in _LANGUAGE_TAG.finditer(data))
        return {tag.decode().lower(): tag.decode() for tag, _ in reversed(counts.most_common())}

    return lambda tag: written().get(tag, tag)


def _is_at_end(fault: SyntaxError, data: bytes, has_statements: bool) -> bool:
    if "Unexpected end" in fault.msg:
        return True
    # Half a word is reported as a wrong word.
    before, _, last_line = data.rpartition(b"\n")
    is_on_last_line = has_statements and fault.lineno == before.count(b"\n") + 2
    return is_on_last_line and not re.search(rb"[.}]\s*(?:#|$)", last_line)


def _described(fault: SyntaxError, data: bytes, name: str, base: str) -> str:
    # A lenient parser lets a string run on past its line, and stumbles only later.
    try:
        for _ in ox.parse(data, FORMATS[name], base_iri=iri(base)):
            pass
    except SyntaxError as strict:
        if "Line jumps" in strict.msg:
            return f"line {strict.lineno}: a string is not closed"
    return f"line {fault.lineno}: {one_line(_POSITION.sub('', fault.msg))}"


def _read_slowly(text: str, names: list[str], base: str) -> tuple[Dataset, str]:
    faults = []
    for name in names:
        dataset = Dataset()
        try:
            _parse(text, name, base, Sink(dataset).graph())
        except MemoryError:
            raise
        except BadSyntax as error:
            faults.append(Invalid(name, f"line {error.lines + 1}: {error._why}"))
        except IndexError:  # It has read past the end.
            faults.append(Invalid(name, CUT_OFF))
        except Exception as error:  # rdflib's parsers fail with errors of every kind.
            faults.append(Invalid(name, one_line(error)))
        else:
            return dataset, name
    raise faults[0]


def _parse(text: str, name: str, base: str, graph: Graph) -> None:
    if name in ("nt", "nquads"):
        source = InputSource(base)
        source.setCharacterStream(_Lines(text))
        graph.parse(source, format=name, publicID=base)
    else:
        parser = _TrigParser if name == "trig" else _Parser
        parser(RDFSink(graph), baseURI=graph.absolutize(base), turtle=name != "n3").loadBuf(text)


class _Lines(io.StringIO):
    """Gives whole lines. rdflib would search a long one anew after each small piece of it."""

    def read(self, size: int | None = -1) -> str:
        return self.readline()


class _Parser(SinkParser):
    """Keeps the spelling of a bare number, where rdflib would turn 0.0000001 into 1E-7."""

    def nodeOrLiteral(self, argstr: str, i: int, res: MutableSequence[Any]) -> int:
        end = super().nodeOrLiteral(argstr, i, res)
        if end >= 0 and type(res[-1]) in (int, Decimal):
            spelling = argstr[i:end].split()[-1]
            res[-1] = literal(spelling, XSD.decimal if "." in spelling else XSD.integer)
        return end


class _TrigParser(_Parser, TrigSinkParser):
    pass
