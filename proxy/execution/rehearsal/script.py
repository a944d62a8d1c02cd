"""A query or an update, with each SERVICE that the backend calls ready to be pointed elsewhere.

    ?s :at ?e SERVICE <a> { ... } SERVICE ?e { ... }
    ?s :at ?e SERVICE <listener/0> { ... } BIND(IRI(...?e...) AS ?hidden) SERVICE ?hidden { ... }

It is read from tokens, so it need not be in any syntax that the planner knows.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from itertools import pairwise

from proxy.endpoints.kept import Keeper
from proxy.endpoints.tables import is_writable_iri
from proxy.planner.reading import OPT_OUT
from proxy.syntax import functions, tree
from proxy.syntax.columns import columns
from proxy.syntax.cursor import resolve
from proxy.syntax.parser import parse
from proxy.syntax.tokens import Token, UnreadableQuery, tokenize, unescape, variable_name

_FRESH = frozenset({"UUID", "STRUUID", "BNODE"})
_MAX_SLOTS, _MAX_NESTING = 64, 100
HIDDEN, SEAL = "proxy_endpoint", "seal"


class Unrehearsable(Exception):
    """Its calls would differ from run to run, or some could not be pointed at the listener."""


@dataclass
class _Group:
    """Open braces, by the indexes of tokens."""

    brace: int
    # Where the element that they belong to begins: an OPTIONAL, or a UNION's first branch.
    element: int
    # Whether the rows of the enclosing group come in.
    is_open_to_rows: bool


@dataclass(frozen=True, eq=False)
class Slot:
    """One SERVICE. `start` and `end` span its head, up to the opening brace."""

    start: int
    end: int
    # Where a variable endpoint's address is worked out.
    bind_at: int
    # An IRI, or a variable with its question mark.
    endpoint: str
    is_silent: bool
    is_in_exists: bool
    # Whether nothing stands before it, so that it is called once.
    is_first: bool
    # A union would lose the order of a call's rows.
    is_ordered: bool
    is_function_like: bool
    pattern: bytes
    body: str


class Script:
    """Raises Unrehearsable if no SERVICE may be touched. An `obstacle` only bars a rehearsal."""

    def __init__(self, text: str, function_iris: tuple[str, ...]) -> None:
        try:
            self.text, (self.tokens, comments) = text, tokenize(text)
        except UnreadableQuery as error:
            raise Unrehearsable(str(error)) from None
        if any(map(OPT_OUT.match, comments)):
            raise Unrehearsable("a comment turns the proxy off")
        self._function_iris = function_iris
        self._base, self._prefixes = "", dict[str, str]()
        self._hidden, self.obstacle = HIDDEN, ""
        while self._hidden in text:
            self._hidden += "_"
        self._outside: list[Token] = []
        self._sent: set[str] = set()
        self._mentions: defaultdict[str, list[int]] = defaultdict(list)
        self.slots: list[Slot] = []
        self._read()
        self._check_keys_repeat()
        try:
            self._star = self._pinned_star()
        except (Unrehearsable, UnreadableQuery) as error:
            self._star, self.obstacle = [], str(error)
            self.slots = [slot for slot in self.slots if not slot.endpoint.startswith("?")]
        if len(self.slots) > _MAX_SLOTS:
            self.obstacle = f"there are over {_MAX_SLOTS} SERVICE patterns"
        if any(token.key == "VALUES" for token in self._outside):  # Jena may run it first.
            self.slots = [replace(slot, is_first=False) for slot in self.slots]
        # A FILTER may wait for any of its neighbours, wherever it is written.
        self.slots.sort(key=lambda slot: slot.is_in_exists)

    @cached_property
    def limit(self) -> int | None:
        """After about how many rows the backend may stop."""
        keys = [token.key for token in self._outside]
        limits = [
            int(token.text)
            for key, token in zip(keys, self._outside[1:], strict=False)
            if key == "LIMIT" and token.text.isdigit() and len(token.text) < 20
        ]
        # A LIMIT 0 is the proxy's own, and ends nothing.
        return 1 if "ASK" in keys else min(filter(None, limits), default=None)

    @cached_property
    def shows_order(self) -> bool:
        """Whether the order of a call's rows could show in the values of the answer."""
        return any(token.key in functions.ORDER_DEPENDENT_AGGREGATES for token in self._outside)

    def slots_to_keep(self, keeper: Keeper) -> set[Slot]:
        """Those whose answers may be kept. A variable endpoint is judged call by call."""
        return {
            slot
            for slot in self.slots
            if not (self.obstacle if slot.endpoint[0] == "?" else keeper.is_own(slot.endpoint))
            and keeper.is_repeatable(slot.body, self._prefixes)
        }

    def pointed_at(
        self,
        url: str,
        start: int = 0,
        end: int | None = None,
        *,
        may_fail: bool,
        only: Container[Slot] | None = None,
    ) -> str:
        """A span of the text. If a call `may_fail`, even a SILENT one ends the run with it."""
        end = len(self.text) if end is None else end
        edits = [*self._star]
        for number, slot in enumerate(self.slots):
            if only is not None and slot not in only:
                continue
            service = "SERVICE SILENT" if slot.is_silent and not may_fail else "SERVICE"
            target = f"<{url}/{number}>"
            if slot.endpoint.startswith("?"):
                name, target = slot.endpoint, f"?{self._hidden}{number}"
                address = f'IRI(CONCAT("{url}/{number}?endpoint=", ENCODE_FOR_URI(STR({name}))))'
                bind = f" BIND(IF(isIRI({name}), {address}, {name}) AS {target}) "
                edits.append((slot.bind_at, slot.bind_at, bind))
            edits.append((slot.start, slot.end, f"{service} {target}"))
        pieces = []
        for edit_start, edit_end, text in sorted(edits):
            if start <= edit_start < end:
                pieces += [self.text[start:edit_start], text]
                start = edit_end
        return "".join([*pieces, self.text[start:end]])

    def sealed(self, update: str, url: str) -> str:
        """Jena passes over a failed call under SILENT or EXISTS. So that it cannot commit half a
        result when the listener has gone, the last operation needs the listener too."""
        separator = "" if self.tokens[-2].key == ";" else ";"
        return (
            f"{update}\n{separator} INSERT {{}} WHERE {{ SERVICE <{url}/{SEAL}> {{ ?s ?p ?o }} }}"
        )

    def _read(self) -> None:
        tokens, index = self.tokens, 0
        opened: list[_Group] = []
        closed: _Group | None = None
        while (token := tokens[index]).key != "end":
            if token.key == "SERVICE":
                index = self._read_service(index, opened)
                continue
            self._outside.append(token)
            following = tokens[index + 1 : index + 3]
            if token.key == "{":
                opened.append(self._group_at(index, closed))
            elif token.key == "}" and opened:
                closed = opened.pop()
            elif token.key == "var":
                self._mentions[variable_name(token)].append(index)
            elif token.key == "BASE" and following[0].key == "iri":
                self._base = self._iri(following[0])
            elif token.key == "PREFIX" and [each.key for each in following] == ["pname", "iri"]:
                self._prefixes[unescape(following[0].text).partition(":")[0]] = self._iri(
                    following[1]
                )
            index += 1

    def _group_at(self, brace: int, closed: _Group | None) -> _Group:
        tokens, element = self.tokens, brace
        before = tokens[brace - 1].key
        if before == "UNION" and closed:
            element = closed.element
        elif before in ("OPTIONAL", "LATERAL"):
            element -= 1
        elif tokens[brace - 2].key == "GRAPH":
            element -= 2
        return _Group(brace, element, before != "MINUS")

    def _read_service(self, index: int, opened: list[_Group]) -> int:
        """Returns the index after it. A SERVICE inside it is the remote engine's."""
        tokens = self.tokens
        is_silent = tokens[index + 1].key == "SILENT"
        name, brace = tokens[index + 1 + is_silent], index + 2 + is_silent
        if name.key not in ("iri", "pname", "var") or tokens[brace].key != "{" or not opened:
            raise Unrehearsable("a SERVICE cannot be read")
        end, depth = brace + 1, 1
        while depth and tokens[end].key != "end":
            depth += {"{": 1, "}": -1}.get(tokens[end].key, 0)
            end += 1
        body = tokens[brace:end]
        keys = [token.key for token in body]
        if "RAND" in keys or not _FRESH.isdisjoint(keys):
            self.obstacle = "equal calls may have different answers"
        words = [self._iri(each) if each.key in ("iri", "pname") else each.text for each in body]
        is_variable = name.key == "var"
        endpoint = "?" + variable_name(name) if is_variable else self._iri(name)
        bind_at = self._place_to_bind(endpoint[1:], index, opened) if is_variable else index
        for position, token in enumerate(body, brace):
            if token.key == "var":
                self._sent.add(variable_name(token))
                self._mentions[variable_name(token)].append(position)
        is_function = functions.any_function_like([endpoint], self._function_iris)
        if bind_at is None:
            self.obstacle = "nothing before a variable endpoint binds it"
        elif not is_variable and (is_function or not is_callable(endpoint)):
            self.obstacle = "a SERVICE is no HTTP endpoint"
        else:
            in_exists = [tokens[each.brace - 1].key == "EXISTS" for each in opened]
            orders = keys.count("ORDER")
            slot = Slot(
                tokens[index].start,
                name.end,
                tokens[bind_at].start,
                endpoint,
                is_silent,
                is_in_exists=any(in_exists),
                is_first=opened[0].brace == index - len(opened) and not in_exists[0],
                is_ordered=orders > list(pairwise(map(str.upper, words))).count(("LIMIT", "1")),
                is_function_like=functions.any_function_like(words, self._function_iris),
                pattern=sha256(ascii(words).encode()).digest(),
                body=self.text[body[0].start : body[-1].end],
            )
            self.slots.append(slot)
        return end

    def _place_to_bind(self, name: str, service: int, opened: list[_Group]) -> int | None:
        """In the group that binds it: a BIND that read it from outside would change Jena's joins.

        ?s :at ?e OPTIONAL { SERVICE ?e { ... } }
        ?s :at ?e BIND(... AS ?hidden) OPTIONAL { SERVICE ?hidden { ... } }
        """
        mentions, before, places = self._mentions[name], service, list[int]()
        for group in reversed(opened):
            if self.tokens[group.brace + 1].key == "SELECT":
                break
            is_bound_here = bisect(mentions, group.brace) < bisect(mentions, before)
            is_exists = self.tokens[group.brace - 1].key == "EXISTS"
            if is_bound_here:
                places.append(before)
            elif is_exists and not places:
                # A BIND in it sees the row, but makes Jena place the FILTER later than it would.
                self.obstacle = "a variable endpoint is bound outside its EXISTS"
                return before
            if is_exists or not group.is_open_to_rows:
                break
            before = group.element
        if len(places) > 1:
            self.obstacle = "a variable endpoint is bound in several groups"
        return places[0] if places else None

    def _check_keys_repeat(self) -> None:
        """A key that is made anew in each run would miss in each."""
        fresh, is_tainted, previous = set[str](), False, ""
        for token in self._outside:
            if token.key == "RAND":
                self.obstacle = "each run would pick other rows"
            name = variable_name(token) if token.key == "var" else ""
            if previous == "AS" and is_tainted:
                fresh.add(name)
            elif token.key in ("BIND", "FILTER", "{", "}") or previous == "AS":
                is_tainted = False
            is_tainted |= token.key in _FRESH or token.key == "NOW" or name in fresh
            previous = token.key
        if not fresh.isdisjoint(self._sent):
            self.obstacle = "a join key is new in each run"

    def _pinned_star(self) -> list[tuple[int, int, str]]:
        """`SELECT *` must not show the variable that holds the listener's address."""
        form = next((t.key for t in self.tokens if t.key in ("SELECT", "DESCRIBE", "{")), "{")
        if form == "{" or not any(slot.endpoint.startswith("?") for slot in self.slots):
            return []
        select = parse(self.text, self.tokens, _MAX_NESTING).select
        if select.star is None:
            return []
        names = columns(select)
        is_opaque = any(isinstance(element, tree.Opaque) for element in tree.walk(select))
        if is_opaque or any(name.startswith(".") for name in names) or not names:
            raise Unrehearsable("the columns of SELECT * cannot be worked out")
        return [(select.star.start, select.star.end, " ".join("?" + name for name in names))]

    def _iri(self, token: Token) -> str:
        return resolve(token, self._base, self._prefixes)


def is_callable(iri: str) -> bool:
    return iri.startswith(("http://", "https://")) and is_writable_iri(iri)
