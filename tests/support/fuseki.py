"""A stock Fuseki from Maven Central, as a child process on loopback."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

from tests.support.environment import free_port
from tests.support.maven import JavaUnavailable, jars

VERSION = os.environ.get("FUSEKI_VERSION", "5.6.0")
MAIN_CLASS = "org.apache.jena.fuseki.main.cmds.FusekiMainCmd"
MEMORY = "-Xmx2g"
# Java then knows no name but localhost. Fuseki would call http://server/ for a relative IRI.
NO_LOOK_UPS = f"-Djdk.net.hosts.file={Path(__file__).with_name('hosts')}"
JAVA_OPTIONS = (MEMORY, NO_LOOK_UPS)
# For --config: it may make no call, and says so of every SERVICE that it would have called.
NO_SERVICE = """
PREFIX fuseki: <http://jena.apache.org/fuseki#>
PREFIX ja: <http://jena.hpl.hp.com/2005/11/Assembler#>
[] a fuseki:Server ; ja:context [ ja:cxtName "arq:httpServiceAllowed" ; ja:cxtValue false ] .
[] a fuseki:Service ; fuseki:name "ds" ; fuseki:dataset [ a ja:MemoryDataset ] ;
  fuseki:endpoint [ fuseki:operation fuseki:query ], [ fuseki:operation fuseki:update ],
    [ fuseki:operation fuseki:gsp-rw ] .
"""


@cache
def java_for(version):
    needed = 21 if int(version.split(".")[0]) >= 6 else 17
    homes = [*filter(None, [os.environ.get("JAVA_HOME")]), *sorted(Path("/usr/lib/jvm").glob("*"))]
    for candidate in ["java", *(str(Path(home, "bin", "java")) for home in homes)]:
        if java := shutil.which(candidate):
            banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
            found = re.search(r'version "(\d+)', banner)
            if found and int(found[1]) >= needed:
                return java
    raise JavaUnavailable(f"Fuseki {version} needs Java {needed} or later, and none was found")


def jars_for(version):
    """The folder of Fuseki's jars, downloaded on first use."""
    server = f"org.apache.jena:jena-fuseki-main:{version}"
    return jars(f"fuseki-{version}", server, "org.apache.logging.log4j:log4j-slf4j2-impl:2.25.2")


class Fuseki:
    """`with Fuseki("--mem", "/ds") as server:` serves at `server.url`, which has no final slash."""

    def __init__(self, *arguments, version=VERSION, port=None, java_options=JAVA_OPTIONS):
        self.version = version
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.classpath = f"{jars_for(version)}/*"
        self.java = java_for(version)
        self._command = [self.java, *java_options, "-cp", self.classpath, MAIN_CLASS]
        self._command += ["--localhost", "--port", str(self.port), *map(str, arguments)]
        self.process = None

    def start(self):
        with tempfile.TemporaryFile() as log:
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
            deadline = time.monotonic() + 180
            while self.process.poll() is None and time.monotonic() < deadline:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                        return self
                time.sleep(0.1)
            self.kill()
            log.seek(0)
            raise RuntimeError(f"Fuseki did not start:\n{log.read().decode(errors='replace')}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
