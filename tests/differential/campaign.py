"""A long differential run: `python -m tests.differential.campaign FIRST_SEED COUNT [fuseki]`.

FUSEKI_VERSION picks the backend. The sources are Oxigraph, or with `fuseki` two more Fusekis.
What it finds belongs in found.toml.
"""

import sys
from random import Random

from tests.differential.comparison import FusekiSource, comparing
from tests.differential.generator import Generator
from tests.support.fuseki import Fuseki
from tests.support.sources import Source


def main(first_seed, count, source):
    failures = 0
    with Fuseki("--mem", "/ds") as fuseki, comparing(fuseki, source) as comparison:
        for seed in range(first_seed, first_seed + count):
            example = Generator(Random(seed), blanks=source is Source).example()
            comparison.load(example.a, example.b, example.local)
            try:
                comparison.check(example.query)
            except Exception as error:
                failures += 1
                print(f"seed {seed}: {type(error).__name__}: {error}\n", flush=True)
        print(f"{count} queries, {failures} failures: {dict(comparison.tally)}")
    return bool(failures)


if __name__ == "__main__":
    source = FusekiSource if sys.argv[3:] == ["fuseki"] else Source
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), source))
