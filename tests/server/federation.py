"""Two real endpoints, and a query that asks them in the worst order."""

from contextlib import contextmanager
from dataclasses import dataclass

from tests.support.sources import Source

ITEMS = 60
EXPECTED = [("urn:item:7", "label 7")]


@dataclass
class Federation:
    labels: Source
    tags: Source

    def query(self, form="SELECT *"):
        return f"""{form} WHERE {{
          SERVICE <{self.labels.url}> {{ ?item <urn:label> ?label }}
          SERVICE <{self.tags.url}> {{ ?item <urn:tag> "rare" }}
        }}"""

    def calls(self):
        """The calls since the last look."""
        count = len(self.labels.queries) + len(self.tags.queries)
        self.labels.queries.clear()
        self.tags.queries.clear()
        return count


@contextmanager
def two_sources():
    labels = "".join(f'<urn:item:{n}> <urn:label> "label {n}" .' for n in range(ITEMS))
    with Source(labels) as labelled, Source('<urn:item:7> <urn:tag> "rare" .') as tagged:
        yield Federation(labelled, tagged)


def rows(document):
    bindings = document["results"]["bindings"]
    return [(row["item"]["value"], row["label"]["value"]) for row in bindings]
