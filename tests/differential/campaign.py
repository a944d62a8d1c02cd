"""A long differential run: `python -m tests.differential.campaign FIRST_SEED COUNT`.

FUSEKI_VERSION picks the backend. What it finds belongs in found.toml.
"""

import sys
from random import Random

from tests.differential.comparison import comparing
from tests.differential.generator import Generator
from tests.support.fuseki import Fuseki


def main(first_seed, count):
    failures = 0
    with Fuseki("--mem", "/ds") as fuseki, comparing(fuseki) as comparison:
        for seed in range(first_seed, first_seed + count):
            example = Generator(Random(seed)).example()
            comparison.load(example.a, example.b, example.local)
            try:
                comparison.check(example.query)
            except Exception as error:
                failures += 1
                print(f"seed {seed}: {type(error).__name__}: {error}\n", flush=True)
        print(f"{count} queries, {failures} failures: {dict(comparison.tally)}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
