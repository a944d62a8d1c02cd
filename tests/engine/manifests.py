"""The manifests of the W3C's test suites (w3c/rdf-tests)."""

import re
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest
import rdflib
from rdflib import RDF, Namespace

from tests.support.environment import SHARED

W3C = SHARED / "corpus" / "w3c"
MF = Namespace("http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#")
QT = Namespace("http://www.w3.org/2001/sw/DataAccess/tests/test-query#")


def entries(*folders, named="", kind=None):
    found = []
    for manifest in (path for folder in folders for path in W3C.glob(f"{folder}/manifest.ttl")):
        graph = rdflib.Graph().parse(data=manifest.read_text(), publicID=manifest.as_uri())
        for entry in graph.items(next(graph.objects(None, MF.entries))):
            name = entry.rpartition("#")[2]
            if re.match(named, name) and (entry, RDF.type, kind) in graph:
                found.append(pytest.param(graph.resource(entry), id=name))
    return found


def text_of(resource):
    return Path(url2pathname(urlsplit(resource.identifier).path)).read_text()
