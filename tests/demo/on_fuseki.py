"""`make run-fuseki`: the demo, in front of the Fuseki that the tests download."""

import sys

from proxy.cli import main
from tests.support.fuseki import MEMORY, Fuseki
from tests.support.maven import JavaUnavailable

if __name__ == "__main__":
    try:
        with Fuseki("--mem", "/demo", java_options=[MEMORY]) as fuseki:
            sys.exit(main(["demo", "--fuseki", f"{fuseki.url}/demo", *sys.argv[1:]]))
    except JavaUnavailable as error:
        sys.exit(str(error))
