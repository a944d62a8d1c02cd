"""Which texts pass. Nothing here is called."""

import pytest

from proxy.planner.permission import NotAllowed, check
from proxy.settings.allow_list import AllowList
from proxy.syntax.targets import targets
from proxy.syntax.tokens import UnreadableQuery, tokenize
from tests.planner.support import syntax_error
from tests.planner.test_corpus import queries
from tests.support.environment import needs_corpus

ALLOWED = AllowList(["http://in.example/sparql"])
IN, OUT = "<http://in.example/sparql>", "<http://out.example/x>"
CALL = f"SERVICE {OUT} {{}}"


def refusal(text):
    with pytest.raises(NotAllowed) as error:
        check(text, ALLOWED)
    return str(error.value)


@pytest.mark.parametrize(
    "text",
    [
        f"ASK {{ ?s ?p \"{CALL}\", '''\nLOAD {OUT}''', \"a\"@x-load }} # {CALL}",
        "ASK { ?service <http://a/service/load> $load . _:service ?p ?o }",
        "PREFIX service: <a:> PREFIX : <b:> ASK { GRAPH service:load { :service :a.load :load } }",
        'ASK { ?s ?p "a \\u0022service\\u0022\\u000A\\\\u0053" }',
        "ASK { FILTER( # the service\n ?a<2 && ?b>3) }",
        "nothing that $ can be ` read, but neither word",
        f"\ufeffask {{\r\nservice silent {IN} {{ {CALL} SERVICE ?v {{ SERVICE bd:x {{}} }} }} }}",
        f"ASK {{ BIND(EXISTS {{}} AS ?x) FILTER NOT EXISTS {{ SERVICE {IN} {{ {CALL} }} }} }}",
        f"ASK FROM {OUT} FROM NAMED {OUT} {{ SERVICE {IN} {{}} }}",
        f"LOAD SILENT {IN} INTO GRAPH {OUT}",
        f"ASK {{ \\u0053ERVICE <http://in.example/\\u0073parql> {{}} }} # {OUT}",
        "BASE <http://in.example/a/b> BASE <../> PREFIX e: <spar> ASK { SERVICE e:ql {} }",
        f"PREFIX e: {OUT} CLEAR ALL; PREFIX e: {IN} LOAD e:",
        "ASK { SERVICE <loop:bulk+10:cache:http://in.example/sparql> {} }",
        f"ASK {{ SERVICE <loop:> {{ SERVICE {IN} {{}} }} }}",
    ],
)
def test_a_text_passes(text):
    check(text, ALLOWED)


@pytest.mark.parametrize(
    "text",
    [
        f"ASK {{ SERVICE {IN} {{ {{}} }} {CALL} }}",
        f"SELECT (EXISTS {{ {CALL} }} AS ?x) {{}}",
        f"ASK {{ ?s ?p trueSERVICESILENT{OUT}{{}} }}",
        f"ASK {{ ?s ?p 1e5.SERVICE#\n{OUT}{{}} }}",
        f"ASK {{ \\u0053ERV\\U00000049CE {OUT} {{}} }}",
        f"ASK {{ #\\u000A {CALL}\n}}",
        f'ASK {{ ?s ?p "\\u0022 {CALL} #"\n}}',
        f"ASK {{}} ORDER BY NOTEXISTS {{ {{}} FILTER EXISTS {{ SERVICE {IN} {{ {CALL} }} }} }}",
        f"ASK {{ SERVICE <cache:> {{ {CALL} }} }}",
        f"ASK {{ SERVICE <urn:x-arq:self> {{ {CALL} }} }}",
        "ASK { SERVICE <loop:http://out.example/x> {} }",
        "BASE <http://in.example/sparql> ASK { SERVICE <//out.example/x> {} }",
        f"PREFIX e: {IN} PREFIX e: <http://out.example/> ASK {{ SERVICE e:x {{}} }}",
        f"PREFIX e: {IN} LOAD e: ; PREFIX e: {OUT} LOADSILENT e:",
        f"LOAD {OUT} ; and then ` nonsense",
        f"ASK {{ VALUES ?v {{ {IN} {OUT} }} SERVICE ?v {{}} }}",
        f"ASK {{ {{ BIND({OUT} AS $v) }} {{ VALUES ?v {{ {IN} }} SERVICE ?v {{}} }} }}",
    ],
)
def test_the_url_outside_is_named(text):
    assert refusal(text).endswith(f" {OUT} is outside --allow-service")


@pytest.mark.parametrize(
    "text",
    [
        "LOAD <sparql>",
        "LOAD <//in.example/sparql>",
        "LOAD undeclared:x",
        f"BASE {IN} LOAD <http:sparql>",
        f"BASE {OUT} PREFIX e: <http:> LOAD e:\\/\\/in.example\\/sparql",
        "PREFIX e: <http://in.example/sparql/..> LOAD e:x",
        "BASE <http://in.example/sparql/..> LOAD <x>",
        f"BASE {IN} LOAD </sparql/x#\ue000>",
        f"PREFIX \ufffd: {IN} LOAD \ufffd:",
    ],
)
def test_a_url_that_the_text_does_not_settle_is_refused(text):
    assert refusal(text).endswith("may lead outside --allow-service: write the URL in full")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('ASK { ?s ?p "service }', "unclosed string at line 1, column 13"),
        (f"ASK {{ ?s ?p (#) {CALL} }}", "Jena would end this comment"),
        (f"ASK {{ ?s ?p [ # one\n #] {CALL} }}", "Jena would end this comment"),
        (f"INSERT #data {{}} ; LOAD {OUT}", "Jena would end this comment"),
        (f'ASK {{ VALUES ?x {{ """a" }} {CALL} }} # \\q """', "unknown escape"),
        (f"ASK {{ ?s ?p <a:#\\u{{61}}> {CALL} }}", "unknown escape"),
        (f"PREFIX \ufeffe: {OUT} PREFIX e: {IN} LOAD \ufeffe:", "byte-order mark"),
        (f"PREFIX : {OUT} ASK {{ SERVICE:x {{}} }}", "not declared"),
        # The backend would reject these, but the planner would have asked their endpoints first.
        (f"ASK {{ SERVICE {IN} {{ X({{) }} {CALL} X(}}) }}", "unexpected )"),
        (f"PREFIX e: {OUT} SELECT (PREFIX e: {IN}) {{ SERVICE e: {{}} }}", "unexpected 'PREFIX'"),
        (f"PREFIX e: {OUT} \\u0050REFIX e: {IN} INSERT {{}} WHERE {{ SERVICE e: {{}} }}", "PREFIX"),
        ("ASK { SERVICE }", "expected an IRI"),
        ("#load\n" + "{" * 20_000, "nested more than"),
        ("#load\n" + "a." * 20_000, "too long a word"),
        (f"BASE <a://b/{'c' * 100_000}>" + "PREFIX e: <d>" * 200 + "#load", "written in full"),
        (f"LOAD {IN[:-1]}/{'a' * 1_000_000}>", "its URLs have over"),
    ],
    ids=lambda value: value[:50],
)
def test_what_cannot_be_read_with_certainty_is_refused(text, cause):
    message = refusal(text)
    assert message.startswith("cannot tell")
    assert cause in message


VALUES, BY_VARIABLE = f"VALUES ?v {{ {IN} }}", "SERVICE ?v { ?s ?p ?o }"


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT ?v (COUNT(?v) AS ?n) {{ {VALUES} {BY_VARIABLE} }} GROUP BY ?v ORDER BY ASC(?n) ?v",
        f"ASK {{ BIND({IN} AS ?v) {BY_VARIABLE} FILTER(STR(?v) != '') }}",
        f"ASK {{ VALUES (?a ?v ?b) {{ ('x'@en {IN} UNDEF) ('1'^^{OUT} {IN} 2) }} {BY_VARIABLE} }}",
        f"ASK {{ {{ SELECT * {{ {VALUES} {BY_VARIABLE} }} }} }}",
        f"ASK {{ {VALUES} SERVICE {IN} {{}} {BY_VARIABLE} OPTIONAL {{ {BY_VARIABLE} }} }}",
        f"PREFIX e: {IN} INSERT {{ ?s ?p ?v }} WHERE {{ VALUES $v {{ e: }} {BY_VARIABLE} }}",
    ],
)
def test_a_variable_passes_if_the_text_proves_its_values(text):
    check(text, ALLOWED)


@pytest.mark.parametrize(
    "text",
    [
        f"ASK {{ {BY_VARIABLE} }}",
        f"ASK {{ ?a ?b ?v {{ {VALUES} {BY_VARIABLE} }} }}",
        f"ASK {{ VALUES ?v {{ {IN} UNDEF }} {BY_VARIABLE} }}",
        f"ASK {{ VALUES ?v {{ <loop:> }} SERVICE ?v {{ {CALL} }} }}",
        f"ASK {{ {VALUES} {BY_VARIABLE} FILTER(?v = {OUT}) }}",
        f"ASK {{ {VALUES} LET(?v := {OUT}) {BY_VARIABLE} }}",
        f"ASK {{ BIND(IRI(?x) AS ?v) {{ {VALUES} {BY_VARIABLE} }} }}",
        f"ASK {{ {{ SELECT ({OUT} AS ?v) {{}} }} {{ {VALUES} {BY_VARIABLE} }} }}",
        f"SELECT * {{ {VALUES} {BY_VARIABLE} }} ORDER BY ?s LIMIT1VALUES ?v {{ {OUT} }}",
        f"CONSTRUCT WHERE {{ ?a ?b ?v {VALUES} {BY_VARIABLE} }}",
        f"PREFIX e: {OUT} INSERT {{}} WHERE {{ VALUES ?v {{ e: }} {BY_VARIABLE} }}; PREFIX e: {IN}",
        # The other SERVICE may answer with a ?v of its own.
        f"ASK {{ SERVICE {IN} {{}} {BY_VARIABLE} {VALUES} }}",
        f"ASK {{ {{ {VALUES} }} UNION {{}} SERVICE {IN} {{}} {BY_VARIABLE} }}",
        f"ASK {{ {VALUES} {{ SERVICE {IN} {{}} {BY_VARIABLE} MINUS {{}} }} }}",
        f"SELECT (EXISTS {{ {VALUES} {BY_VARIABLE} }} AS ?x) {{ SERVICE {IN} {{}} }}",
    ],
)
def test_any_other_variable_is_refused(text):
    assert refusal(text).startswith("SERVICE ?v may lead outside --allow-service")


@needs_corpus
@pytest.mark.parametrize("folder", ["sib", "w3c"])
def test_valid_queries_are_read_without_a_doubt(folder):
    for name, text in queries(folder).items():
        try:
            found = list(targets(text + "\n# service"))
        except UnreadableQuery:
            assert syntax_error(text), name
        else:
            has_keyword = any(token.key == "SERVICE" for token in tokenize(text)[0])
            assert bool(found) == has_keyword, name
