"""The text that stands in a query for a part that was fetched ahead.

    SERVICE <e> { ?s :q ?w }
    { SELECT * { VALUES (?s ?w) { (<x> 10) (<y> 20) } } OFFSET 0 }

The slice keeps Jena from moving the VALUES in front of what precedes it.
"""

from collections.abc import Mapping

from proxy.optimizer.fetching import Fetched
from proxy.optimizer.shorthand import Shorthand
from proxy.optimizer.tables import UNBOUND, Table, is_writable
from proxy.planner.outline import Orders, Outline, Part
from proxy.planner.rewrite import evaluated_once, rewrite_part
from proxy.syntax import functions, tree

# Past this, Jena fetches the rows again sooner than it parses them.
_MAX_TABLE_LENGTH = 2_000_000


def as_values(outline: Outline, shorthand: Shorthand, table: Table) -> str | None:
    """None if VALUES would not mean the same, or be too long."""
    if not table.columns or not is_writable(table.rows):
        return None
    # Jena's filter placement takes UNDEF for bound, which shows if another pattern fills the gap.
    if any(UNBOUND in table.column(name) for name in outline.rebound.intersection(table.columns)):
        return None
    # Pages must see the rows in one order, however the calls were split.
    rows = sorted(table.rows) if outline.query.select.slice else table.rows
    text = shorthand.values(Table(table.columns, rows))
    return evaluated_once(text) if len(text) <= _MAX_TABLE_LENGTH else None


def as_calls(outline: Outline, fetched: Fetched) -> str | None:
    """The same calls again, for rows that cannot be written down. None if that would show."""
    # A blank node is new in every call, so with fewer calls there are fewer distinct ones.
    selects = [each for each in tree.walk(outline.query.select) if isinstance(each, tree.Select)]
    compares_rows = any("DISTINCT" in s.keywords or functions.aggregates(s) for s in selects)
    if not fetched.calls or (compares_rows and not is_writable(fetched.table.rows)):
        return None
    return evaluated_once(" UNION ".join(f"{{ {call} }}" for call in fetched.calls))


def joined_by_hash(
    outline: Outline, orders: Orders, replacements: Mapping[Part, str], part: Part
) -> str | None:
    """Wrap a nested part that is all tables by now, or Jena would scan them once per outer row."""
    if not part.sites or not _is_all_tables(part, replacements):
        return None
    text = rewrite_part(outline, orders, replacements, part)
    if isinstance(part.element, tree.Union):
        return evaluated_once(text) if part.is_joinable else None
    if not isinstance(part.element, tree.Optional) or len(part.sites[0].parts) == 1:
        return None
    # Inside a sub-select the OPTIONAL's filters would no longer see the outer row.
    body = outline.scopes[part.element.body]
    if any(not outline.scopes[each].mentioned <= body.certain for each in part.sites[0].filters):
        return None
    return "OPTIONAL " + evaluated_once(text[part.element.body.start - part.element.start :])


def _is_all_tables(part: Part, replacements: Mapping[Part, str]) -> bool:
    if part in replacements or part.values:
        return True
    if isinstance(part.element, tree.Bind):
        return not part.element.expression.exists
    return len(part.sites) == len(tree.groups_in(part.element)) > 0 and all(
        _is_all_tables(inner, replacements) for site in part.sites for inner in site.parts
    )
