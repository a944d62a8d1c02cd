"""Each expression's value, by the standard. Most are ones that rdflib alone gets wrong."""

import pytest

from proxy.engine.errors import BadQuery
from tests.engine.support import table

TRUE = [
    "2 * 3 = 6 && DATATYPE(2 * 3) = xsd:integer",
    "DATATYPE(4 / 2) = xsd:decimal && DATATYPE(1 + 1e0) = xsd:double",
    "0.1 + 0.2 = 0.3 && 1.5 * 2e0 = 3 && 0.1 = 0.1e0",
    "5 -1 = 4 && -(2) = -2 && 10 - 2 - 3 = 5",
    "1 IN (2, 1.0) && 1 NOT IN () && 1 IN (1/0, 1)",
    "?unbound || true",
    "!(?unbound && false)",
    "COALESCE(1/0, ?unbound, 3) = 3",
    "IF(true, 1, 1/0) = 1",
    'sameTerm("a", "a"^^xsd:string) && sameTerm(xsd:string(1), "1")',
    '!sameTerm(01, 1) && 01 = 1 && STR(-0.50) = "-0.50"',
    '"a"@en = "a"@EN && "a"@en != "a" && :a != "a"',
    '"2020-01-01T01:00:00+01:00"^^xsd:dateTime = "2020-01-01T00:00:00Z"^^xsd:dateTime',
    '"2019-12-31"^^xsd:date < "2020-01-01"^^xsd:date && "0999"^^xsd:gYear < "2020"^^xsd:gYear',
    'YEAR("2020-02-28T00:00:00Z"^^xsd:dateTime + "P400D"^^xsd:dayTimeDuration) = 2021',
    'REPLACE("aAaA", "a", "-", "i") = "----" && REPLACE("ab"@en, "(a)(b)", "$2$1") = "ba"@en',
    r'REPLACE("a", "a", "\\$") = "$" && REGEX("a.c", ".", "q") && !REGEX("abc", ".", "q")',
    'SUBSTR("abcde", 0, 3) = "ab" && SUBSTR("abcde", 2.0) = "bcde"',
    'CONCAT("a"@en, "b"@en) = "ab"@en && CONCAT("a"@en, "b") = "ab" && CONCAT() = ""',
    "ROUND(2.5) = 3 && ROUND(-2.5) = -2 && CEIL(1.2) = 2 && FLOOR(-1.2) = -2 && ABS(-1) = 1",
    'xsd:integer(1.9) = 1 && xsd:integer(true) = 1 && xsd:integer(" 7 ") = 7',
    'xsd:decimal("1.50") = 1.5 && xsd:double("1e2") = 100 && xsd:boolean("1") && !xsd:boolean(0)',
    'xsd:date("2020-01-02T03:04:05"^^xsd:dateTime) = "2020-01-02"^^xsd:date',
    'STR(ROUND(1e0 / 0)) = "INF" && !isNumeric("x"^^xsd:integer)',
    'STRLEN("a\tb") = 3 && "it\\\'s" = "it\'s" && "\\u0022" = \'"\'',
    r'"\u00e9abcd" = "éabcd" && STRLEN("\\u0041") = 6 && "\uD83D\uDE00" = "\U0001F600"',
    'UCASE("é"@fr) = "É"@fr && STRBEFORE("abc", "b") = "a" && ENCODE_FOR_URI("a b") = "a%20b"',
    'LANGMATCHES(LANG("a"@en-GB), "en") && STRLANG("a", "de") = "a"@de',
    'sameTerm(STRDT("01", xsd:integer), 01) && MD5("") = "d41d8cd98f00b204e9800998ecf8427e"',
    'isURI(IRI("x")) && isIRI(UUID()) && isBlank(BNODE()) && isLiteral(STRUUID()) && RAND() < 1',
    'BNODE("a") = BNODE("a") && BNODE() != BNODE() && NOW() = NOW()',
    r"STR(:a\.b%20) = 'http://example.org/a.b%20'",
]
ERRORS = [
    '"a" < 1',
    "1 / 0",
    f"{'9' * 5000} / 0",
    "?unbound && true",
    "1 IN (1/0, 2)",
    '"a"^^:type = "b"^^:type',
    '"x"^^xsd:integer + 1',
    "STR(BNODE())",
    'REGEX("a", CONCAT("("))',
    'xsd:integer("1.5")',
    "!:a",
    "STRLEN(1)",
    'STRLANG("a", "")',
    'STRLANG("a", true)',
]


# Here Fuseki strays from the standard, fails, or differs between its versions.
UNLIKE_FUSEKI = [
    'YEAR("-13798000000-01-01T00:00:00Z"^^xsd:dateTime) = -13798000000',
    '"-13798000000-01-01T00:00:00Z"^^xsd:dateTime < "-0044-03-15T00:00:00Z"^^xsd:dateTime',
    'STR(xsd:date("-0044-03-15T12:00:00Z"^^xsd:dateTime)) = "-0044-03-15Z"',
    'STR(xsd:gYear("-0044-03-15"^^xsd:date)) = "-0044"',
    'STR("0001-01-01"^^xsd:date - "-0001-01-01"^^xsd:date) = "P731D"',
    'STR(MONTH("2020-03-04"^^xsd:date)) = "3" && STR(xsd:integer("007")) = "7"',
    'DAY("-P2D"^^xsd:duration) = -2 && HOURS("PT36H"^^xsd:duration) = 12',
    'STR("P1D"^^xsd:dayTimeDuration - "PT36H"^^xsd:dayTimeDuration) = "-PT12H"',
    '"2019-01-01T00:00:00Z"^^xsd:dateTimeStamp < "2020-01-01T00:00:00Z"^^xsd:dateTime',
    '0e0 = -0e0 && !("NaN"^^xsd:double > 1) && !xsd:boolean("NaN"^^xsd:double)',
    'ROUND(1e30) = 1e30 && SUBSTR("abcde", -1) = "abcde"',
    'xsd:string(007) = "7" && xsd:string(15e9) = "1.5E10" && xsd:string(xsd:float(0.1)) = "0.1"',
    'REGEX("b", "[a-z-[aeiou]]") && !REGEX("e", "[a-z-[aeiou]]") && REGEX("e", "[a-z-[a-f-[e]]]")',
    r'REGEX("é-1", "^\\i\\c*$") && !REGEX("1", "\\i") && REGEX(" ", "[ ]", "x")',
    r'REGEX("a", "\\p{IsBasicLatin}") && REGEX("é", "^\\p{IsLatin-1Supplement}$")',
    'REPLACE("ab", "(a)", "$2") = "b" && REPLACE("a", "a", "$0", "q") = "$0"',
    f"STRLEN(STR({'9' * 5000} + 1)) = 5001",
]


@pytest.mark.parametrize("expression", TRUE + UNLIKE_FUSEKI, ids=lambda text: text[:80])
def test_true(engine, expression):
    assert table(engine, f"SELECT ({expression} AS ?x) {{}}") == ['"true"^^<xsd:boolean>']


@pytest.mark.parametrize("expression", ERRORS, ids=lambda text: text[:80])
def test_an_error_leaves_the_variable_unbound(engine, expression):
    assert table(engine, f"SELECT ({expression} AS ?x) {{}}") == [""]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (":unknown(1)", "has no function <http://example.org/unknown>"),
        ("COALESCE(xsd:Integer(?unbound), 0)", "has no function <http://www.w3.org/2001/XML"),
        ("xsd:int(1, 2)", "takes one argument, not 2"),
        ('REGEX("a", "(")', "REGEX: '(' is not a regular expression: missing )"),
        ('REGEX("a", "[a")', "a [ is not closed"),
        ('REGEX("a", "a{e}")', "a { starts no count"),
        (r'REGEX("a", "\\p{Nope}")', "unknown property"),
        (r'REGEX("a", "\\y")', r"\y is not a known escape"),
        ('REGEX("a", "a", "g")', "'g' is not one of the flags"),
        ('REPLACE("a", "a", "US$")', "REPLACE: the replacement 'US$' has a stray $"),
    ],
)
def test_a_slip_in_the_query_is_named(engine, expression, message):
    with pytest.raises(BadQuery) as error:
        table(engine, f"ASK {{ FILTER({expression}) }}")
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("aggregate", "values", "expected"),
    [
        ("SUM(?x)", "1 2 2", '"5"^^<xsd:integer>'),
        ("SUM(DISTINCT ?x)", "1 2 2 0.5", '"3.5"^^<xsd:decimal>'),
        ("SUM(?x)", '1 "a"', ""),
        ("SUM(?x)", "", '"0"^^<xsd:integer>'),
        ("AVG(?x)", "1 2", '"1.5"^^<xsd:decimal>'),
        ("MIN(?x)", ":b :a 1", "<a>"),
        ("MAX(?x)", "9 10 2.5", '"10"^^<xsd:integer>'),
        ("MAX(?x)", "", ""),
        ("COUNT(?x)", "1 UNDEF", '"1"^^<xsd:integer>'),
        ("COUNT(DISTINCT *)", "1 1 UNDEF", '"2"^^<xsd:integer>'),
        ("SUM(IF(isBlank(?x), 1, 0))", ":a :b", '"0"^^<xsd:integer>'),
        ('GROUP_CONCAT(?x; SEPARATOR="")', '"a" "b"@en', '"ab"'),
        ("SAMPLE(?x)", "UNDEF :a", "<a>"),
    ],
)
def test_aggregate(engine, aggregate, values, expected):
    assert table(engine, f"SELECT ({aggregate} AS ?y) {{ VALUES ?x {{ {values} }} }}") == [expected]
