import os

import pytest

from proxy.cli import main


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SPARQL_PROXY_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Runs the command in an empty folder. Returns its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run_command(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run_command
