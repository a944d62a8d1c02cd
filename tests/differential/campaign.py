"""A long differential run: `python -m tests.differential.campaign FIRST_SEED COUNT [KIND]`.

FUSEKI_VERSION picks the backend. The sources are Oxigraph; the kind `fuseki` makes them two more
Fusekis, and `habits` gives them the habits of public endpoints. Its finds belong in found.toml.
"""

import sys
from random import Random

from tests.differential.comparison import FusekiSource, comparing
from tests.differential.generator import Generator
from tests.differential.habits import comparing_habits
from tests.support.fuseki import Fuseki
from tests.support.sources import Source


def main(first_seed, count, kind):
    source, failures = FusekiSource if kind == "fuseki" else Source, 0
    with (
        Fuseki("--mem", "/ds") as fuseki,
        comparing_habits(fuseki) if kind == "habits" else comparing(fuseki, source) as comparison,
    ):
        for seed in range(first_seed, first_seed + count):
            try:
                if kind == "habits":
                    comparison.check(Random(seed))
                    continue
                example = Generator(Random(seed), blanks=source is Source).example()
                comparison.load(example.a, example.b, example.local)
                comparison.check(example.query)
            except Exception as error:
                failures += 1
                print(f"seed {seed}: {type(error).__name__}: {error}\n", flush=True)
        print(f"{count} queries, {failures} failures: {dict(comparison.tally)}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), "".join(sys.argv[3:])))
