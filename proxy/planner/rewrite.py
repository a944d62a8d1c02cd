"""Writes a plan by moving spans of the client's own text.

    SELECT * { SERVICE <a> { ?s ?p ?o } SERVICE <b> { ?t :q ?s } }
    SELECT ?s ?p ?o ?t { SERVICE <b> { ?t :q ?s } SERVICE <a> { ?s ?p ?o } FILTER(!isBlank(?s)) }

The parts of a group trade places; filters, comments, dots and white space stay where they are.
"""

from collections.abc import Iterable, Mapping

from proxy.planner import blanks, jena
from proxy.planner.outline import Orders, Outline, Part, Site
from proxy.syntax import tree
from proxy.syntax.columns import columns

_Edit = tuple[int, int, str]


def rewrite(outline: Outline, orders: Orders, replacements: Mapping[Part, str]) -> str:
    """The query with each site's parts in the given order, and some parts replaced."""
    writer = _Writer(outline.query.text, orders, replacements)
    edits = [*_pinned_columns(outline, orders, bool(replacements)), *writer.edits(outline.roots)]
    return writer.apply(0, len(outline.query.text), edits)


def rewrite_part(
    outline: Outline, orders: Orders, replacements: Mapping[Part, str], part: Part
) -> str:
    return _Writer(outline.query.text, orders, replacements).part_text(part)


def _pinned_columns(outline: Outline, orders: Orders, always: bool) -> list[_Edit]:
    select = outline.query.select
    if select.star is None or outline.query.form != "SELECT":
        return []
    moved = {site.group: [part.element for part in order] for site, order in orders.items()}
    written = columns(select)
    if not written or not (
        always or written != columns(select, lambda group: moved.get(group, group.elements))
    ):
        return []
    return [(select.star.start, select.star.end, " ".join("?" + name for name in written))]


class _Writer:
    def __init__(self, text: str, orders: Orders, replacements: Mapping[Part, str]) -> None:
        self._text, self._orders, self._replacements = text, orders, replacements

    def edits(self, sites: Iterable[Site]) -> list[_Edit]:
        return [edit for site in sites for edit in self._site_edits(site)]

    def _site_edits(self, site: Site) -> list[_Edit]:
        order = self._orders.get(site, site.parts)
        slots = dict(zip((part.element for part in site.parts), order, strict=True))
        edits = self.edits(site.filter_sites)
        last_join = self._last_new_join(site, order)
        follows_triples = False
        for element in site.group.elements:
            if (part := slots.get(element)) is None:
                follows_triples = False
                continue
            text = self.part_text(part) + (jena.START_JOIN if part is last_join else "")
            is_triples = isinstance(part.element, tree.Triples) and part not in self._replacements
            if is_triples and follows_triples:
                # Touching blocks would need a dot, and Jena would run them in its own order.
                text, is_triples = f"{{ {text} }}", False
            follows_triples = is_triples
            if text != self._text[element.start : element.end]:
                edits.append((element.start, element.end, text))
        if needed := blanks.filters_needed(site, order):
            filters = " ".join(f"FILTER(!isBlank(?{variable}))" for variable in needed)
            edits.append(self._closing_edit(site.group, filters))
        return edits

    def _last_new_join(self, site: Site, order: list[Part]) -> Part | None:
        """The last part of an inner group that a replacement makes Jena join by hash."""
        if site.context == "WHERE" and not site.trailing:
            return None
        joined = set(order if site.context == "UNION" and site.is_fed else order[1:])
        for part in reversed(order):
            if (part in joined and part in self._replacements) or self._is_new_left_join(part):
                return part
        return None

    def _is_new_left_join(self, part: Part) -> bool:
        return isinstance(part.element, tree.Optional) and self._holds_replacement(part)

    def _holds_replacement(self, part: Part) -> bool:
        inner = (each for site in part.sites for each in site.parts)
        return part in self._replacements or any(map(self._holds_replacement, inner))

    def part_text(self, part: Part) -> str:
        if part in self._replacements:
            return self._replacements[part]
        return self.apply(part.element.start, part.element.end, self.edits(part.sites))

    def _closing_edit(self, group: tree.Group, addition: str) -> _Edit:
        """Add a last line to a group, indented like its first, or a last word if it is one line."""
        brace = group.end - 1
        opening = self._text[group.start + 1 : group.elements[0].start]
        ending = self._text[group.elements[-1].end : brace]
        space = ending[len(ending.rstrip(" \t\r\n")) :]
        if "\n" in opening and "\n" in space:
            newline = "\r\n" if "\r\n" in space else "\n"
            indent = opening.rpartition("\n")[2]
            return brace - len(space), brace, newline + indent + addition + space
        return brace, brace, addition + " "

    def apply(self, start: int, end: int, edits: list[_Edit]) -> str:
        pieces = []
        for edit_start, edit_end, text in sorted(edits):
            pieces += [self._text[start:edit_start], text]
            start = edit_end
        pieces.append(self._text[start:end])
        joined: list[str] = []
        for piece in filter(None, pieces):
            # `:a` before `.SERVICE` would be one name, and `1` before `.5` one number.
            if joined and not joined[-1][-1].isspace() and not piece[0].isspace():
                joined.append(" ")
            joined.append(piece)
        return "".join(joined)
