"""Values that engines get wrong, by kind, and a way to compare two engines' answers."""

import json
import re
import struct
from decimal import Decimal

from tests.engine.support import PREFIXES, answer, send


def typed(datatype, forms):
    return [f'"{form}"^^xsd:{datatype}' for form in forms.split()]


EXACT = [
    *re.split(" ", "0 1 -1 +5 007 300 123456789012345678901234567890"),
    *re.split(" ", "1.0 .5 -0.50 +2.5 -2.5 0.0000001 1234567890123456789012345678.9012345"),
    *typed("int", "5"),
    *typed("unsignedShort", "7"),
    *typed("decimal", "3. 3"),
]
FLOATING = [
    *re.split(" ", "1e0 0.1e0 -2.5E0 1.0E7 1.5E-7 123456.789e0"),
    *typed("float", "0.1 2.5 1.0E10"),
    *typed("double", ".5 7"),
]
NUMBERS = EXACT + FLOATING
DATE_TIMES = typed(
    "dateTime",
    """2020-01-01T00:00:00Z 2020-01-01T01:00:00+01:00 2019-12-31T24:00:00Z 2020-01-01T00:00:00
    2020-01-01T14:00:00 2020-01-01T14:00:01 2019-12-31T23:59:59.999-00:30 2020-02-29T12:00:00.5Z
    -0044-03-15T00:00:00Z -0044-03-15T12:00:00 -0753-04-21T00:00:00Z -250000-01-01T00:00:00Z
    0000-06-01T00:00:00Z 0001-01-01T00:00:00+14:00 0476-09-04T00:00:00Z 1582-10-10T00:00:00Z
    9999-12-31T23:59:59-14:00 12020-01-31T00:00:00Z""",
) + typed("dateTimeStamp", "2020-01-01T00:00:00+00:00")
DATES = typed(
    "date",
    """2020-01-01 2020-01-01Z 2020-01-01+01:00 2020-01-31 2020-02-29-05:00 1900-03-01
    -0044-03-15 -0004-02-29Z 0000-01-01 0800-12-25 10000-01-01""",
)
TIMES = typed("time", "00:00:00 24:00:00 10:30:00.25 23:59:59")
PERIODS = [
    *typed("gYear", "2020 2020Z 2019 0800 -0044 12020"),
    *typed("gYearMonth", "2020-01 2021-06 -0044-03"),
    *typed("gMonthDay", "--02-29 --12-25"),
    *typed("gMonth", "--03 --11"),
    *typed("gDay", "---01 ---31"),
]
MOMENTS = DATE_TIMES + DATES + TIMES + PERIODS
DURATIONS = [
    *typed("dayTimeDuration", "P1D PT1H30M P400DT0.5S -P2D"),
    *typed("yearMonthDuration", "P1M P1Y -P1Y6M"),
    *typed("duration", "P100Y P1Y1D P30D"),
]
STRINGS = [
    *('""', '"a"', '"abc"', '"Zürich"', '"ß"', '"a b/c"', '"😀x"', '"5"', '"-1.50"', '"1e2"'),
    *('"true"', '"2020"', '"-0044-03-15"', '"2020-01-01T24:00:00Z"', '"P1D"', '"10:00:00"'),
    *('"a"@en', '"abc"@en', '"b"@de', '""@en', '"Ab"@en-GB'),
]
ILL_FORMED = [
    *typed("integer", "x 1_0 1.0 ٣"),
    *typed("decimal", "1E-7 NaN"),
    *typed("double", "inf 1,5"),
    *typed("byte", "300"),
    *typed("boolean", "TRUE"),
    *typed("date", "2021-02-29 2020-1-1 20200101"),
    *typed("dateTime", "2020-00-00T00:00:00Z 2020-01-01T24:00:01Z 2020-01-01T00:00Z"),
    *typed("gYear", "999"),
    *typed("duration", "P PT P1S"),
]
OTHERS = ["true", "false", *typed("boolean", "1"), ":a", '"a"^^:type']
EVERYTHING = NUMBERS + MOMENTS + DURATIONS + STRINGS + ILL_FORMED + OTHERS

_XSD = "http://www.w3.org/2001/XMLSchema#"
_DURATION = re.compile(r"(-?)P(\d+Y)?(\d+M)?(\d+D)?T?(\d+H)?(\d+M)?([\d.]+S)?")


def meaning(cell):
    """A term of SPARQL JSON, without what is only a matter of spelling."""
    if cell is None:
        return None
    text, datatype = cell["value"], cell.get("datatype", "").removeprefix(_XSD)
    if datatype.lower().endswith("duration") and (found := _DURATION.fullmatch(text)):
        y, m, d, h, n, s = (Decimal((x or "0_")[:-1]) for x in found.groups()[1:])
        sign = -1 if found[1] else 1
        return "duration", sign * (y * 12 + m), sign * (d * 86400 + h * 3600 + n * 60 + s)
    if datatype in ("dateTime", "dateTimeStamp", "date", "time") or datatype.startswith("g"):
        return datatype, re.sub(r"\.0+\b|\.0+(?=Z)|(\.\d*[1-9])0+", r"\1", text).replace(
            "+00:00", "Z"
        )
    if datatype and re.fullmatch(r"[+-]?([0-9]*\.?[0-9]+\.?([eE][+-]?[0-9]+)?|INF)", text):
        if datatype == "float":
            return datatype, struct.pack("f", float(text) + 0)
        return datatype, float(text) if datatype == "double" else Decimal(text)
    return datatype or cell["type"], text, cell.get("xml:lang", "").lower()


def answers(engine, fuseki_url, query):
    """The engine's rows and Fuseki's, in SPARQL JSON."""
    headers = {"Content-Type": "application/sparql-query"}
    body = (PREFIXES + query).encode()
    reply = send(f"{fuseki_url}/ds/sparql", "POST", body, headers, output="json")
    assert reply.status == 200, (query, reply.text)
    return [json.loads(text)["results"]["bindings"] for text in (answer(engine, query), reply.text)]
