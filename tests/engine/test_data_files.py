"""--data: packed files, and what is said of a file that holds no RDF."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile

import pytest

from proxy.settings import SettingsError
from proxy.web.errors import SourceError
from tests.engine.support import engine_with, table
from tests.engine.test_documents import FORMATS, JSON_LD, NT, RDF_XML, RDFA, RIGA, TURTLE, names

SIGN_IN = """<!DOCTYPE html><html><head><meta property="og:title" content="Sign in"></head>
<body><form><input name="password"></form></body></html>"""


def zipped(files, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred():
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.ttl"))
    return packed.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"data": content}),
}
each_packer = pytest.mark.parametrize(("suffix", "pack"), PACKERS.items(), ids=PACKERS)


@pytest.fixture
def load(tmp_path):
    def rows(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        engine = engine_with(data=(str(tmp_path / name),))
        pattern = "{ ?s schema:name ?name } UNION { GRAPH ?g { ?s schema:name ?name } }"
        return table(engine, f"SELECT ?s ?name {{ {pattern} }} ORDER BY ?name")

    return rows


@each_packer
def test_packed_files_are_read(load, engine, site, suffix, pack):
    for text, _ in FORMATS.values():
        assert load(f"data.{suffix}", pack(text.encode())) == RIGA
    assert names(engine, site.add(f"/a.ttl.{suffix}", pack(TURTLE.encode()), None)) == RIGA
    assert len(site.requests) == 1


def test_a_zip_archive_gives_all_its_rdf_files(load):
    files = {"d/": "", "d/a.ttl": TURTLE, "d/b.nt.gz": gzip.compress(NT.replace("é", "z").encode())}
    others = {"README": "Read me", "about.json": '{"a": 1}', "__MACOSX/d/._a.ttl": b"\0\5"}
    assert load("dump.zip", zipped(files | others)) == ['<riga> "Rīga z"', *RIGA]


@each_packer
def test_a_fetched_file_is_unpacked_only_up_to_the_limit(site, suffix, pack):
    url = site.add(f"/a.ttl.{suffix}", pack(b" " * 200_000))
    with pytest.raises(SourceError, match="larger than 100000 bytes"):
        names(engine_with(fetch_max_bytes=100_000), url)


@pytest.mark.parametrize(
    ("archive", "message"),
    [
        (zipped({f"{n}.ttl": " " * 60_000 for n in range(2)}), "larger than 100000 bytes"),
        (zipped({"a.ttl": TURTLE}, zipfile.ZIP_BZIP2), "another method than deflate"),
    ],
    ids=["together", "method"],
)
def test_a_zip_archive_cannot_get_round_the_limit(site, archive, message):
    with pytest.raises(SourceError, match=message):
        names(engine_with(fetch_max_bytes=100_000), site.add("/a.zip", archive))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.ttl", "", "the file is empty"),
        ("a.rdf", " \r\n", "the file is empty"),
        ("a.ttl", SIGN_IN, "it is a web page"),
        ("a.ttl", "<!doctype html><title>Sign in", "it is a web page"),
        ("a.ttl.gz", SIGN_IN, "it is a web page"),
        ("a.html", "<p>Nothing</p>", "with no RDF in it"),
        ("a.xml", "<cities><city>Riga</city></cities>", "plain XML (<cities>)"),
        ("a.ttl", "<cities><city>Riga</city></cities>", "plain XML (<cities>)"),
        ("a.rdf", '<?xml version="1.0"?><Error><Code>Denied</Code></Error>', "plain XML (<Error>)"),
        ("a.xml", '<feed xmlns="urn:x:"><title>A</title></feed>', "plain XML (<feed>)"),
        ("a.ttl", TURTLE + 's:a s:b "c\ns:a s:b "d" .\n', "line 3: a string is not closed"),
        ("a.ttl", TURTLE + "x:a s:b 1 .\n", "line 3: The prefix x: has not been declared"),
        ("a.ttl", "<a> <b> <c> {| <d> 1 |} .", "RDF 1.2"),
        ("a.ttl", '<a> <b> "c"@en--ltr .', "RDF 1.2"),
        ("a.nt", NT + "<a:a> <a:b> .\n" + NT, "not valid N-Triples: line 2"),
        ("a.zip", zipped({"a.ttl": TURTLE, "b.ttl": "<a> <b> ."}), "b.ttl: not valid Turtle"),
        ("a.zip", zipped({"a.csv": "a", "b.csv": "b"}), "zip archive with no RDF file"),
        ("a.zip", zipped({"a.zip": zipped({})}), "a.zip is an archive within an archive"),
        ("a.tar.gz", tarred(), "it is a tar archive; unpack it first"),
        ("a.ttl.zst", b"\x28\xb5\x2f\xfd\0", "compressed with Zstandard"),
        *((f"a.{x}", pack(TURTLE.encode())[:-9], "it is cut off") for x, pack in PACKERS.items()),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_named_with_the_cause(load, name, content, cause):
    with pytest.raises(SettingsError, match=rf"^--data: \S*{name}: .*{re.escape(cause)}"):
        load(name, content)


@pytest.mark.parametrize(
    ("name", "start", "rest"),
    [
        ("a.ttl", TURTLE, 's:a a s:B ; s:c "ī"@lv, """d\ne"""^^s:f, [ s:g (true <h>) ] .'),
        ("a.nt", NT, '<a:a> <a:b> "ī"^^<a:c> .'),
        ("a.trig", TURTLE, "s:g { s:a s:b s:c }"),
        ("a.rdf", RDF_XML[:130], RDF_XML[130:]),
        ("a.jsonld", JSON_LD[:3], JSON_LD[3:]),
    ],
    ids=lambda value: value[:8],
)
def test_a_file_that_is_cut_off_anywhere_says_so(load, name, start, rest):
    whole = (start + rest).encode()
    for size in range(len(start.encode()) + 1, len(whole)):
        with pytest.raises(SettingsError, match="as if cut off"):
            load(name, whole[:size])


def test_valid_rdf_without_triples_gets_a_warning(load, capsys):
    assert load("a.ttl", "# To be filled in\n") == []
    assert "a.ttl holds no triples" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.html", "a.xml", "a"])
def test_a_page_with_rdf_is_data(load, name):
    assert load(name, RDFA) == RIGA


def test_rdf_xml_needs_no_rdf_namespace_if_it_is_named_so(load):
    text = '<City xmlns="http://schema.org/"><name>Riga</name></City>'
    assert load("a.rdf", text)[0].endswith(' "Riga"')
