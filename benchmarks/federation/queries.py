"""The queries of queries.toml, and the text of each written order of one."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain, groupby, permutations, product
from pathlib import Path

ENDPOINTS = ("cities", "countries", "iso", "airports", "flights", "fleet", "weather")
LOCAL = "local"
BASE = "http://example.org/"
XSD = "http://www.w3.org/2001/XMLSchema#"
PREFIXES = f"PREFIX : <{BASE}ns/>\nPREFIX xsd: <{XSD}>\n" + "".join(
    f"PREFIX {kind}: <{BASE}{kind}/>\n" for kind in ("airline", "airport", "continent", "country")
)
_SERVICE = re.compile(r"SERVICE <(\w+)>")

Order = tuple[int, ...]
"""Indexes into `Query.where`."""
Urls = Mapping[str, str]
"""The URL of each endpoint, by name."""


@dataclass(frozen=True)
class Query:
    name: str
    question: str
    select: str
    where: list[str]
    filter: str = ""
    modifiers: str = ""
    limit: int | None = None

    @property
    def services(self) -> int:
        return sum(map(services_in, self.where))

    @property
    def stops_early(self) -> bool:
        """Under LIMIT without ORDER BY any rows are right, and sizes do not give the calls."""
        return self.limit is not None and "ORDER BY" not in self.modifiers

    def orders(self) -> list[Order]:
        """Every order of the elements in which nothing crosses an OPTIONAL."""
        runs = groupby(range(len(self.where)), key=lambda index: is_optional(self.where[index]))
        choices = [[tuple(run)] if fixed else list(permutations(run)) for fixed, run in runs]
        return [tuple(chain(*parts)) for parts in product(*choices)]

    def text(self, order: Order, urls: Urls) -> str:
        elements = [_addressed(self.where[index], urls) for index in order]
        return self.around(elements, self.limit)

    def around(self, elements: list[str], limit: int | None) -> str:
        group = "".join(f"  {line}\n" for line in (*elements, self.filter) if line)
        ending = self.modifiers if limit is None else f"{self.modifiers} LIMIT {limit}"
        return f"{PREFIXES}SELECT {self.select} WHERE {{\n{group}}} {ending}"

    def order_in(self, text: str, urls: Urls) -> Order:
        """The order in which a rewritten text has the elements."""
        starts = []
        for element in self.where:
            wanted = _addressed(element, urls).removesuffix(" .")
            if text.count(wanted) != 1:
                raise ValueError(f"{self.name}: expected {wanted!r} once in:\n{text}")
            starts.append(text.index(wanted))
        return tuple(sorted(range(len(starts)), key=starts.__getitem__))


def load() -> dict[str, Query]:
    tables = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {name: Query(name, **table) for name, table in tables.items()}


def services_in(element: str) -> int:
    return len(_SERVICE.findall(element))


def is_optional(element: str) -> bool:
    return element.startswith("OPTIONAL")


def variables_in(text: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"\?(\w+)", text)))


def replace_services(element: str, replacement: Callable[[str], str]) -> str:
    """Put `replacement(name)` in the place of each `SERVICE <name>`."""
    return _SERVICE.sub(lambda found: replacement(found[1]), element)


def _addressed(element: str, urls: Urls) -> str:
    return replace_services(element, lambda name: f"SERVICE <{urls[name]}>")
