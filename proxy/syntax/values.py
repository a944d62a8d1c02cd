"""VALUES blocks, of which only the shape is kept."""

from proxy.syntax.cursor import Cursor
from proxy.syntax.tree import Values


def read_values(cursor: Cursor) -> Values:
    """[InlineData]"""
    start = cursor.expect("VALUES").start
    bracketed = cursor.accept("(")
    variables = [] if bracketed else [cursor.variable()]
    while bracketed and not cursor.accept(")"):
        variables.append(cursor.variable())
    block = Values(start, start, variables, 0, {}, set(), set())
    seen: dict[str, set[str]] = {variable: set() for variable in variables}
    cursor.expect("{")
    while not cursor.accept("}"):
        if bracketed:
            cursor.expect("(")
        for variable in variables:
            cell_start = cursor.start
            _read_cell(cursor, block, variable)
            seen[variable].add(cursor.text[cell_start : cursor.end])
        if bracketed:
            cursor.expect(")")
        block.rows += 1
    block.end = cursor.end
    block.distinct = {variable: len(cells) for variable, cells in seen.items()}
    return block


def _read_cell(cursor: Cursor, block: Values, variable: str) -> None:
    if cursor.key in ("iri", "pname"):
        # Jena reads <_:label> as a blank node.
        if cursor.iri().startswith("_:"):
            block.not_only_iris.add(variable)
    elif cursor.accept("UNDEF"):
        block.undefined.add(variable)
    else:
        block.not_only_iris.add(variable)
        if not cursor.accept_literal():
            _skip_triple_term(cursor)


def _skip_triple_term(cursor: Cursor) -> None:
    if not cursor.accept("<<"):
        raise cursor.error("expected an RDF term or UNDEF")
    depth = 1
    while depth:
        depth += {"<<": 1, ">>": -1}.get(cursor.take().key, 0)
