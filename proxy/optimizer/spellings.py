"""Tells whether a variable's literals read the same in every store.

A store may match 1 with "01"^^xsd:int, and the answer then shows the value of whichever pattern
ran first. Order is free only if every pattern holds one datatype, in its usual spelling.
"""

from zlib import crc32

from proxy.optimizer.tables import is_typed
from proxy.planner.sizes import UNTYPED, UNUSUAL

_XSD = "http://www.w3.org/2001/XMLSchema#"
_INTEGER = "0|-?[1-9][0-9]*"
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_USUAL_FORMS = {
    **dict.fromkeys(("integer", "int", "long", "nonNegativeInteger", "positiveInteger"), _INTEGER),
    "decimal": "-?(0|[1-9][0-9]*)[.][0-9]*[1-9]",
    "boolean": "true|false",
    "gYear": "[0-9]{4}",
    "date": _DAY,
    "dateTime": _DAY + "T([01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}Z?",
    "anyURI": ".*",
}


def spelling_of(sample: str, variable: str) -> tuple[int, str]:
    """A number for the sample's datatype, and what all values must pass for it to hold, if any."""
    if not is_typed(sample):
        return UNTYPED, ""
    datatype = sample.rpartition('"^^<')[2][:-1] if sample.endswith(">") else ""
    code = crc32(datatype.encode(errors="replace")) + 1
    if not datatype.startswith(_XSD):  # A language tag, or a type that stores match by term.
        return code, ""
    if (form := _USUAL_FORMS.get(datatype.removeprefix(_XSD))) is None:
        return UNUSUAL, ""
    return code, f'DATATYPE(?{variable}) = <{datatype}> && REGEX(STR(?{variable}), "^({form})$")'
