"""Random data and federated queries over a tiny vocabulary, so that patterns do meet."""

from dataclasses import dataclass

NODES = [":a", ":b", ":c", ":d"]
PREDICATES = [":p", ":q", ":r"]
LITERALS = ["1", "2", '"s"', '"s"@en']
VARIABLES = ["?a", "?b", "?c", "?d"]


@dataclass
class Example:
    """`<A>` and `<B>` in the query stand for the two sources."""

    query: str
    a: str
    b: str
    local: str


class Generator:
    def __init__(self, random, blanks=True):
        self._random = random
        self._has_blanks = blanks and self._chance(0.25)
        # Most queries are mostly plain, or the guards would leave nothing to rewrite.
        self._oddness = random.choice([0.05, 0.15, 0.4])
        self._private = 0

    def example(self):
        return Example(self._query(), self._data(), self._data(), self._data())

    def _chance(self, probability):
        return self._random.randrange(100) >= 100 * (1 - probability)

    def _pick(self, *options):
        return self._random.choice(options)

    def _some(self, make, least, most):
        return " ".join(make() for _ in range(self._random.randint(least, most)))

    def _data(self):
        nodes = NODES + ["_:x"] * self._has_blanks

        def triple():
            target = self._pick(*LITERALS) if self._chance(0.2) else self._pick(*nodes)
            return f"{self._pick(*nodes)} {self._pick(*PREDICATES)} {target} ."

        named = f":a {{ {self._some(triple, 1, 4)} }}"
        return f"@prefix : <http://e/> . {self._some(triple, 12, 24)} {named}"

    def _variable(self):
        if self._chance(0.15):
            return self._fresh()
        return self._pick(*VARIABLES)

    def _fresh(self):
        self._private += 1
        return f"?x{self._private}"

    def _target(self):
        return self._pick(*VARIABLES) if self._chance(0.5) else self._fresh()

    def _triple(self):
        subject = self._pick(*NODES) if self._chance(0.15) else self._variable()
        target = self._pick(*NODES, "1") if self._chance(0.2) else self._variable()
        verb = self._pick(*PREDICATES)
        if self._chance(self._oddness):
            verb = self._pick(":p*", ":p+", ":p/:q", ":q?", "^:r", ":p|:q", self._variable())
        elif self._chance(self._oddness / 2):
            target = f"[ {self._pick(*PREDICATES)} {target} ]"
        return f"{subject} {verb} {target}"

    def _triples(self):
        return self._triple() + (f" . {self._triple()}" if self._chance(0.25) else "")

    def _condition(self, pattern):
        one, other, node = self._pick(*VARIABLES), self._pick(*VARIABLES), self._pick(*NODES)
        if self._chance(0.2):
            return f"{self._pick('', 'NOT ')}EXISTS {{ {pattern()} }}"
        return self._pick(
            f"({one} != {node})",
            f"({one} != {other})",
            f"({one} = {node})",
            f"({one} = {other})",
            f"isIRI({one})",
            f"BOUND({one})",
            f"(!BOUND({one}))",
            f"({one} = {node} || {other} != :a)",
            f"({one} IN (:a, :b, 1))",
            f"(!BOUND({one}) || isIRI({other}))",
        )

    def _bind(self):
        one, other = self._pick(*VARIABLES), self._pick(*VARIABLES)
        value = self._pick(one, ":b", f"STR({one})", f"{one} + 1", f"COALESCE({one}, {other}, :c)")
        return f"BIND({value} AS {self._target()})"

    def _values(self):
        names = self._random.sample(VARIABLES, self._pick(1, 1, 2))

        def cell():
            return "UNDEF" if self._chance(self._oddness) else self._pick(*NODES, "1")

        def row():
            return f"({' '.join(cell() for _ in names)})"

        return f"VALUES ({' '.join(names)}) {{ {self._some(row, 1, 4)} }}"

    def _select(self, pattern):
        one, other = self._random.sample(VARIABLES, 2)
        body = f"{{ {pattern} }}"
        return self._pick(
            f"SELECT {one} {other} {body}",
            f"SELECT {one} {body}",
            f"SELECT DISTINCT {one} {other} {body}",
            f"SELECT DISTINCT {one} {body}",
            f"SELECT * {body}",
            f"SELECT {one} (COUNT(*) AS {self._fresh()}) {body} GROUP BY {one}",
            f"SELECT {one} {body} ORDER BY {one} LIMIT 2",
            f"SELECT {one} (STR({other}) AS {self._fresh()}) {body}",
        )

    def _body(self):
        triples = self._triples()
        if not self._chance(self._oddness * 1.5):
            return triples
        return self._pick(
            lambda: f"{triples} FILTER {self._condition(self._triple)}",
            lambda: f"{triples} OPTIONAL {{ {self._triple()} }}",
            lambda: (
                f"{triples} OPTIONAL {{ {self._triple()} FILTER {self._condition(self._triple)} }}"
            ),
            lambda: f"{triples} MINUS {{ {self._triple()} }}",
            lambda: f"{triples} {self._bind()}",
            lambda: f"{self._bind()} {triples}",
            lambda: f"{self._values()} {triples}",
            lambda: f"{{ {triples} }} UNION {{ {self._body()} }}",
            lambda: f"{triples} {{ {self._body()} }}",
            lambda: f"GRAPH {self._pick(':a', self._variable())} {{ {triples} }}",
            lambda: self._select(self._body()),
        )()

    def _service(self):
        silent = "SILENT " * self._chance(self._oddness / 5)
        return f"SERVICE {silent}{self._pick('<A>', '<B>')} {{ {self._body()} }}"

    def _element(self, depth):
        if self._chance(0.55):
            return self._service() + self._pick("", "", " .")

        def group():
            return self._group(depth - 1, 1, 2)

        flat = [
            lambda: self._triples() + " .",
            lambda: self._triples() + " .",
            lambda: f"FILTER {self._condition(group if depth else self._triple)}",
            self._bind,
            self._values,
        ]
        nested = [
            lambda: f"OPTIONAL {{ {group()} }}",
            lambda: f"OPTIONAL {{ {group()} }}",
            lambda: f"{{ {group()} }} UNION {{ {group()} }}",
            lambda: f"{{ {group()} }}",
            lambda: f"MINUS {{ {group()} }}",
            lambda: f"{{ {self._select(group())} }}",
            lambda: f"{{ {self._select(self._triples())} }}",
            lambda: f"GRAPH {self._pick(':a', self._variable())} {{ {group()} }}",
        ]
        return self._pick(*flat, *(nested if depth else []))()

    def _group(self, depth, least, most):
        return self._some(lambda: self._element(depth), least, most)

    def _query(self):
        where = f"{{ {self._group(2, 2, 4)} }}"
        one, other = self._random.sample(VARIABLES, 2)
        if self._chance(0.55):
            return f"SELECT * {where}"
        return self._pick(
            f"SELECT {one} {where}",
            f"SELECT {one} {other} ?x1 {where}",
            f"SELECT DISTINCT {one} {other} {where}",
            f"SELECT {one} (COUNT(*) AS ?n) {where} GROUP BY {one}",
            f"SELECT {one} {where} ORDER BY {one} LIMIT 3",
            f"SELECT * {where} {self._values()}",
            f"ASK {where}",
        )
