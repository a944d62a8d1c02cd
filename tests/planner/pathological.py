"""Texts that could make reading or planning superlinear. Each shape takes a count of repeats."""

TWO_CALLS = "SERVICE <a> { ?s ?p ?o } SERVICE <b> { ?s <q> 1 }"


def each(template, count, separator=" "):
    """The template `count` times, with @ as the repeat's number and % as the next one."""
    numbered = (template.replace("@", str(n)).replace("%", str(n + 1)) for n in range(count))
    return separator.join(numbered)


def where(pattern):
    return f"SELECT * {{ {pattern} }}"


def beside_calls(template, separator=" "):
    return lambda n: where(f"{TWO_CALLS} {each(template, n, separator)}")


def inside_call(template, separator=" ", around="{}"):
    return lambda n: where(
        f"SERVICE <c> {{ {around.format(each(template, n, separator))} }} {TWO_CALLS}"
    )


def in_groups(template, size):
    """Groups of `size` elements, short enough to be planned."""
    return lambda n: where(" UNION ".join([f"{{ {each(template, size)} }}"] * n))


def nested(opening, closing, template):
    return lambda n: where(opening * 40 + each(template, n) + TWO_CALLS + closing * 40)


UNREADABLE = {
    "unclosed string": lambda n: where('?s ?p "' + "x" * n),
    "unclosed long string": lambda n: where('?s ?p """' + '"" ' * n),
    "quotes": lambda n: "'" * n,
    "backslashes": lambda n: '"' + "\\" * n,
    "run of <": lambda n: "<" * n,
    "unclosed IRIs": lambda n: "<a" * n,
    "one unclosed IRI": lambda n: "<" + "a/" * n,
    "dotted name": lambda n: "a." * n,
    "dots after a name": lambda n: "a" + "." * n,
    "dots after a prefixed name": lambda n: ":a" + "." * n,
    "name, dots and a colon": lambda n: "a." * n + ":",
    "numbers in a name": lambda n: "a" + ".1" * n,
    "signs": lambda n: "1e+" * n,
    "escapes": lambda n: r"\u0041" * n,
    "white space": lambda n: " " * n,
    "comments": lambda n: "#\n" * n,
    "one comment": lambda n: "#" * n + " " * n,
    "open braces": lambda n: "SELECT * " + "{" * n,
    "open brackets": lambda n: where("FILTER" + "(" * n),
    "open blank nodes": lambda n: where("[ <p> " * n),
    "keywords": lambda n: where("a " * n),
}

READABLE = {
    "prefixes": lambda n: each("PREFIX p@: <http://e/@#>", n) + where(TWO_CALLS),
    "relative bases": lambda n: "BASE <http://e/> " + "BASE <a/> " * n + where(TWO_CALLS),
    "long base": lambda n: f"BASE <http://e/{'a/' * n}> " + beside_calls("?s <p@> 1 .")(n),
    "long prefix": lambda n: f"PREFIX : <http://e/{'a/' * n}> " + beside_calls("?s :p@ 1 .")(n),
    "projected variables": lambda n: f"SELECT {each('?v@', n)} {{ {TWO_CALLS} }}",
    "computed columns": lambda n: f"SELECT {each('(1 AS ?v@)', n)} {{ {TWO_CALLS} }}",
    "sort keys": lambda n: f"{where(TWO_CALLS)} ORDER BY {each('?v@', n)}",
    "brackets": lambda n: where(f"{TWO_CALLS} FILTER{'(' * n}1{')' * n}"),
    "triples": inside_call("?v@ <p> ?v% ."),
    "predicate variables": inside_call("?s ?p@ 1 ."),
    "objects": inside_call("?v@", ",", "?s <p> {}"),
    "collection": inside_call("?v@", " ", "?s <p> ({})"),
    "path": inside_call("<p>*", "/", "?s {} ?o"),
    "annotations": inside_call("{| <p> ?v@ |}", " ", "?s <p> 1 {}"),
    "remote OPTIONALs": inside_call("OPTIONAL { ?s <p> ?v@ }"),
    "remote BINDs": inside_call("BIND(?v@ AS ?v%)"),
    "VALUES rows": lambda n: where(f"{TWO_CALLS} VALUES ?s {{ {each('<v@>', n)} }}"),
    "VALUES columns": lambda n: where(f"{TWO_CALLS} VALUES ({each('?v@', n)}) {{ ({'1 ' * n}) }}"),
    "VALUES blocks": beside_calls("VALUES ?v@ { 1 }"),
    "FILTERs": beside_calls("FILTER(?s != ?v@)"),
    "BINDs": beside_calls("BIND(?v@ AS ?v%)"),
    "SERVICEs": beside_calls("SERVICE <e> { ?v@ <p> ?v% }"),
    "empty braces": beside_calls("{}", ""),
    "OPTIONALs": beside_calls("OPTIONAL { SERVICE <e> { ?s <p> ?v@ } }"),
    "EXISTS": beside_calls("FILTER EXISTS { SERVICE <e> { ?s <p> ?v@ } FILTER(?s = ?v@) }"),
    "sub-selects": beside_calls("{ SELECT ?v@ { SERVICE <e> { ?s <p> ?v@ } } }"),
    "UNION branches": beside_calls(
        "{ SERVICE <e> { ?v@ ?p ?o } SERVICE <f> { ?v@ <p> 1 } }", " UNION "
    ),
    "UNION of local branches": beside_calls("{ ?s <p> ?v@ }", " UNION "),
    "deep braces": nested("{ ", " }", "?v@ <p> ?v% . "),
    "deep runs": nested("SERVICE <e> { ?s ?p ?o } { ", " }", "?v@ <p> ?v% . "),
    "12 calls that share variables": lambda n: where(
        " ".join(f"SERVICE <e> {{ ?s <p> {each('?v@', n + call, ',')} }}" for call in range(12))
    ),
    "runs of 12": in_groups("SERVICE <e> { ?v@ <p> ?v% }", 12),
    "runs of 400": in_groups("SERVICE <e> { ?v@ <p> ?v% }", 400),
    "runs of 400 short calls": in_groups("SERVICE<e>{}", 400),
    "runs of predicate variables": in_groups("SERVICE <e> { ?s ?p@ 1 }", 400),
    "runs of variable endpoints": in_groups("SERVICE ?e {} { ?e <p> 1 }", 200),
    "runs with BINDs": in_groups("SERVICE <e> { ?s <p> 1 } BIND(?s AS ?v@)", 200),
    "runs with VALUES": in_groups("SERVICE <e> { ?s <p> 1 } VALUES ?v@ { 1 }", 200),
}
