"""A query or an update, with each SERVICE that the backend calls ready to be pointed elsewhere.

    ?s :at ?e SERVICE <a> { ... } SERVICE ?e { ... }
    ?s :at ?e SERVICE <listener/0> { ... } BIND(IRI(...?e...) AS ?hidden) SERVICE ?hidden { ... }

It is read from tokens, so it need not be in any syntax that the planner knows.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from itertools import pairwise

from proxy.endpoints.tables import is_writable_iri
from proxy.planner.reading import OPT_OUT
from proxy.syntax import functions, tree
from proxy.syntax.columns import columns
from proxy.syntax.cursor import resolve
from proxy.syntax.parser import parse
from proxy.syntax.tokens import Token, UnreadableQuery, tokenize, unescape, variable_name

_FRESH = frozenset({"UUID", "STRUUID", "BNODE"})
_MAX_SLOTS, _MAX_NESTING = 64, 100


class Unrehearsable(Exception):
    """Its calls would differ from run to run, or some could not be pointed at the listener."""


@dataclass(frozen=True, eq=False)
class Slot:
    """One SERVICE. `start` and `end` span its head, up to the opening brace."""

    start: int
    end: int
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


class Script:
    """Raises Unrehearsable."""

    def __init__(self, text: str, function_iris: tuple[str, ...]) -> None:
        try:
            self.text, (self.tokens, comments) = text, tokenize(text)
        except UnreadableQuery as error:
            raise Unrehearsable(str(error)) from None
        if any(map(OPT_OUT.match, comments)):
            raise Unrehearsable("a comment turns the proxy off")
        self._function_iris = function_iris
        self._base, self._prefixes = "", dict[str, str]()
        self._hidden = "proxy_endpoint"
        while self._hidden in text:
            self._hidden += "_"
        self._outside: list[Token] = []
        self._sent: set[str] = set()
        self.slots: list[Slot] = []
        self._read()
        self._check_keys_repeat()
        self._star = self._pinned_star()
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
            service = "SERVICE SILENT" if slot.is_silent and not may_fail else "SERVICE"
            head = f"{service} <{url}/{number}>"
            if slot.endpoint.startswith("?"):
                name, hidden = slot.endpoint, f"?{self._hidden}{number}"
                address = f'IRI(CONCAT("{url}/{number}?endpoint=", ENCODE_FOR_URI(STR({name}))))'
                head = f"BIND(IF(isIRI({name}), {address}, {name}) AS {hidden}) {service} {hidden}"
            if only is None or slot in only:
                edits.append((slot.start, slot.end, head))
        pieces = []
        for edit_start, edit_end, text in sorted(edits):
            if start <= edit_start < end:
                pieces += [self.text[start:edit_start], text]
                start = edit_end
        return "".join([*pieces, self.text[start:end]])

    def _read(self) -> None:
        tokens, index = self.tokens, 0
        opened: list[int] = []  # The open braces.
        first_seen: dict[str, int] = {}  # Each variable's first mention in the outermost braces.
        while (token := tokens[index]).key != "end":
            if token.key == "SERVICE":
                index = self._read_service(index, opened, first_seen)
                continue
            self._outside.append(token)
            following = tokens[index + 1 : index + 3]
            if token.key == "{":
                first_seen = first_seen if opened else {}
                opened.append(index)
            elif token.key == "}" and opened:
                opened.pop()
            elif token.key == "var":
                first_seen.setdefault(variable_name(token), index)
            elif token.key == "BASE" and following[0].key == "iri":
                self._base = self._iri(following[0])
            elif token.key == "PREFIX" and [each.key for each in following] == ["pname", "iri"]:
                self._prefixes[unescape(following[0].text).partition(":")[0]] = self._iri(
                    following[1]
                )
            index += 1

    def _read_service(self, index: int, opened: list[int], first_seen: dict[str, int]) -> int:
        """Returns the index after it. A SERVICE inside it is the remote engine's."""
        tokens = self.tokens
        is_silent = tokens[index + 1].key == "SILENT"
        name, brace = tokens[index + 1 + is_silent], index + 2 + is_silent
        if name.key not in ("iri", "pname", "var") or tokens[brace].key != "{" or not opened:
            raise Unrehearsable("a SERVICE cannot be read")
        if len(self.slots) == _MAX_SLOTS:
            raise Unrehearsable(f"there are over {_MAX_SLOTS} SERVICE patterns")
        end, depth = brace + 1, 1
        while depth and tokens[end].key != "end":
            depth += {"{": 1, "}": -1}.get(tokens[end].key, 0)
            end += 1
        body = tokens[brace:end]
        keys = [token.key for token in body]
        if "RAND" in keys or not _FRESH.isdisjoint(keys):
            raise Unrehearsable("equal calls may have different answers")
        words = [self._iri(each) if each.key in ("iri", "pname") else each.text for each in body]
        self.slots.append(
            Slot(
                tokens[index].start,
                name.end,
                self._endpoint(name, opened[-1], first_seen),
                is_silent,
                is_in_exists=any(tokens[each - 1].key == "EXISTS" for each in opened),
                is_first=opened[0] == index - len(opened) and tokens[opened[0] - 1].key != "EXISTS",
                is_ordered=keys.count("ORDER")
                > list(pairwise(map(str.upper, words))).count(("LIMIT", "1")),
                is_function_like=functions.any_function_like(words, self._function_iris),
                pattern=sha256(ascii(words).encode()).digest(),
            )
        )
        for position, token in enumerate(body, brace):
            if token.key == "var":
                self._sent.add(variable_name(token))
                first_seen.setdefault(variable_name(token), position)
        return end

    def _endpoint(self, name: Token, group: int, first_seen: dict[str, int]) -> str:
        if name.key == "var":
            # A BIND that read it from outside its group would change how Jena joins the group.
            if first_seen.get(variable_name(name), -1) < group:
                raise Unrehearsable("a variable endpoint is bound outside its group")
            return "?" + variable_name(name)
        iri = self._iri(name)
        is_function = functions.any_function_like([iri], self._function_iris)
        if is_function or not is_callable(iri):
            raise Unrehearsable("a SERVICE is no HTTP endpoint")
        return iri

    def _check_keys_repeat(self) -> None:
        """A key that is made anew in each run would miss in each."""
        fresh, is_tainted, previous = set[str](), False, ""
        for token in self._outside:
            if token.key == "RAND":
                raise Unrehearsable("each run would pick other rows")
            name = variable_name(token) if token.key == "var" else ""
            if previous == "AS" and is_tainted:
                fresh.add(name)
            elif token.key in ("BIND", "FILTER", "{", "}") or previous == "AS":
                is_tainted = False
            is_tainted |= token.key in _FRESH or token.key == "NOW" or name in fresh
            previous = token.key
        if not fresh.isdisjoint(self._sent):
            raise Unrehearsable("a join key is new in each run")

    def _pinned_star(self) -> list[tuple[int, int, str]]:
        """`SELECT *` must not show the variable that holds the listener's address."""
        form = next((t.key for t in self.tokens if t.key in ("SELECT", "DESCRIBE", "{")), "{")
        if form == "{" or not any(slot.endpoint.startswith("?") for slot in self.slots):
            return []
        try:
            select = parse(self.text, self.tokens, _MAX_NESTING).select
        except UnreadableQuery as error:
            raise Unrehearsable(str(error)) from None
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
