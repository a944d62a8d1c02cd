"""The services of docker-compose.yml as plain processes, with loopback ports for their names."""

import json
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import yaml

from tests.server.wire import eventually
from tests.support.environment import ROOT, free_port, unavailable
from tests.support.fuseki import VERSION, jars_for, java_for
from tests.support.proxy import Proxy

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def instructions(dockerfile):
    """The last argument of each instruction, which is the one in force in the final image."""
    lines = (ROOT / dockerfile).read_text().replace("\\\n", "").splitlines()
    return dict(line.split(" ", 1) for line in lines if line and not line.startswith("#"))


def exec_form(argument):
    return json.loads(argument[argument.index("[") :])


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.ports = {name: free_port() for name in SERVICES}

    def localize(self, text):
        for name, port in self.ports.items():
            text = re.sub(rf"\b{name}:(3030|8080)\b", f"127.0.0.1:{port}", text)
        return text

    def _command(self, name):
        """A service's command, with its mounted files at their places in the checkout."""
        command = [self.localize(word) for word in SERVICES[name]["command"]]
        for volume in SERVICES[name].get("volumes", ()):
            source, target = volume.split(":")[:2]
            command = [re.sub(f"^{target}/", f"{ROOT / source}/", word) for word in command]
        return command

    def proxy(self, name):
        [program] = exec_form(instructions("Dockerfile")["ENTRYPOINT"])
        subcommand, *flags = self._command(name)
        assert subcommand == "serve"
        command = [Path(sys.executable).with_name(program)]
        return self.enter_context(Proxy(*flags, "--port", self.ports[name], command=command))

    def fuseki(self, name):
        _java, *entry = exec_form(instructions("config/fuseki/Dockerfile")["ENTRYPOINT"])
        entry = [word.replace("/fuseki/lib", str(jars_for(VERSION))) for word in entry]
        loopback = ["--localhost", "--port", str(self.ports[name])]
        (self.folder / "databases").mkdir(exist_ok=True)
        return self._run(name, [java_for(VERSION), *entry, *loopback, *self._command(name)])

    def nginx(self):
        program, *arguments = self._command("nginx")
        if not (nginx := shutil.which(program) or shutil.which(program, path="/usr/sbin")):
            unavailable("nginx is not installed")
        place = arguments.index("-c") + 1
        text = self.localize(Path(arguments[place]).read_text()).replace("/tmp/", f"{self.folder}/")
        text = text.replace("listen 8080", f"listen 127.0.0.1:{self.ports['nginx']}")
        arguments[place] = self.folder / "nginx.conf"
        arguments[place].write_text(text)
        return self._run("nginx", [nginx, "-e", "stderr", *arguments])

    def _run(self, name, command):
        log, port = self.folder / f"{name}.log", self.ports[name]
        process = self.enter_context(_child(command, log))
        eventually(lambda: process.poll() is not None or listens(port))
        assert process.poll() is None, log.read_text()
        return SimpleNamespace(port=port, log=log)


@contextmanager
def _child(command, log):
    with (
        log.open("wb") as output,
        subprocess.Popen(command, cwd=log.parent, stdout=output, stderr=output) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()
