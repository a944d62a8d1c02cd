"""Read settings from flags, the environment and a TOML file, in that order of precedence."""

import argparse
import difflib
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any

from proxy.settings.engine import EngineSettings
from proxy.settings.fields import Rules, SettingsError
from proxy.settings.planning import PlanningSettings
from proxy.settings.server import ServerSettings
from proxy.text import decode_file

ENV_PREFIX = "SPARQL_PROXY_"
_PATHS = ("FILE", "FOLDER")
_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


@dataclass(frozen=True)
class Settings(EngineSettings, PlanningSettings, ServerSettings):
    """All settings, in one flat namespace."""


_FIELDS = {field.name: field for field in fields(Settings)}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_flags(parser: argparse.ArgumentParser, title: str, *chosen: type | str) -> None:
    """Add, under one heading, the flags of whole settings classes and of single named settings."""
    if not any("--config" in action.option_strings for action in parser._actions):
        parser.add_argument("--config", metavar="FILE", help="TOML file of settings")
    # A flag that takes several values would swallow a file name after it.
    has_positional = any(not action.option_strings for action in parser._actions)
    group = parser.add_argument_group(title)
    for choice in chosen:
        for field in [_FIELDS[choice]] if isinstance(choice, str) else fields(choice):
            if any(action.dest == field.name for action in parser._actions):
                continue  # Two classes may share a setting.
            options = _flag_options(field, has_positional)
            group.add_argument(flag_of(field.name), default=None, **options)


def _flag_options(field: Field[Any], one_value_each: bool) -> dict[str, Any]:
    rules: Rules = field.metadata["rules"]
    default = field.default
    if isinstance(default, bool):
        shown = f"{rules.help} (default: {'on' if default else 'off'})"
        return {"action": argparse.BooleanOptionalAction, "help": shown}
    shown = rules.help if default in ("", ()) else f"{rules.help} (default: {default})"
    options = {"help": shown.replace("%", "%%"), "metavar": rules.metavar}
    if isinstance(default, tuple) and one_value_each:
        return options | {"action": "append", "help": f"{options['help']} (repeatable)"}
    if isinstance(default, tuple):
        return options | {"action": "extend", "nargs": "+"}
    if rules.choices:
        options["metavar"] = "{" + ",".join(rules.choices) + "}"
    elif not isinstance(default, str):
        options["metavar"] = rules.metavar or "N"
    return options


def load_settings(flags: argparse.Namespace, environ: Mapping[str, str] | None = None) -> Settings:
    environ = os.environ if environ is None else environ
    if config := getattr(flags, "config", None):
        in_file = _from_file(config, "--config")
    else:
        in_file = _from_file(environ.get(ENV_PREFIX + "CONFIG"), ENV_PREFIX + "CONFIG")
    given = [*in_file, *_from_environment(environ), *_from_flags(flags)]
    return Settings(**{name: convert(name, value, origin) for name, value, origin in given})


def _from_file(path: str | None, named_by: str) -> Iterator[tuple[str, object, str]]:
    if not path:
        return
    try:
        table = tomllib.loads(decode_file(Path(path).read_bytes()))
    except OSError as error:
        raise SettingsError(f"{named_by}: cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"{named_by}: {path} is not valid TOML: {error}") from None
    for key, value in table.items():
        origin = f"{key!r} in {path}"
        if isinstance(value, dict):
            raise SettingsError(f"{origin}: settings stand at the top level, in no [table]")
        name = _known(key, origin)
        if _FIELDS[name].metadata["rules"].metavar in _PATHS:
            value = _located(convert(name, value, origin), Path(path))
        elif name == "void":
            pairs = (entry.rpartition("=") for entry in convert(name, value, origin))
            value = [f"{head}{sign}{_located(file, Path(path))}" for head, sign, file in pairs]
        yield name, value, origin


def _located(value: str | tuple[str, ...], config: Path) -> object:
    """A relative path that is not in the working directory may be beside the settings file."""
    if isinstance(value, tuple):
        return tuple(_located(item, config) for item in value)
    if not value or os.path.exists(os.path.expanduser(value)):
        return value
    # The file may be a link, with its data beside either end.
    places = (config.absolute().parent / value, config.resolve().parent / value)
    return next((str(place) for place in places if os.path.exists(place)), value)


def _from_environment(environ: Mapping[str, str]) -> Iterator[tuple[str, object, str]]:
    for variable, value in environ.items():
        key = variable.removeprefix(ENV_PREFIX)
        if key not in (variable, "CONFIG") and not _is_service_link(key, value):
            yield _known(key, variable), value, variable


def _is_service_link(key: str, value: str) -> bool:
    # Kubernetes sets such variables in every pod that can see a Service named sparql-proxy.
    return key.startswith(("SERVICE_", "PORT_")) or (key == "PORT" and value.startswith("tcp://"))


def _from_flags(flags: argparse.Namespace) -> Iterator[tuple[str, object, str]]:
    for name, value in vars(flags).items():
        if name in _FIELDS and value is not None:
            yield name, value, flag_of(name)


def _known(key: str, origin: str) -> str:
    name = key.lower().replace("-", "_")
    if name in _FIELDS:
        return name
    close = difflib.get_close_matches(name, _FIELDS, n=1)
    hint = f"; did you mean {close[0]}?" if close else ""
    raise SettingsError(f"{origin}: no such setting{hint}")


def convert(name: str, value: object, origin: str) -> Any:
    """Give a value its setting's type, or raise a SettingsError that names `origin`."""
    field = _FIELDS[name]
    rules: Rules = field.metadata["rules"]
    try:
        match field.default:
            case bool():
                return _boolean(value)
            case int() | float():
                return _number(value, type(field.default), rules)
            case tuple():
                return _strings(value)
            case _:
                return _string(value, rules)
    except ValueError as expected:
        raise SettingsError(f"{origin}: expected {expected}, got {value!r}") from None


def _boolean(value: object) -> bool:
    try:
        return _BOOLEANS[str(value).strip().lower()]
    except KeyError:
        raise ValueError("true or false") from None


def _number(value: object, kind: type[float], rules: Rules) -> float:
    expected = "a whole number" if issubclass(kind, int) else "a number"
    try:
        number = kind(str(value))
    except ValueError:
        raise ValueError(expected) from None
    if isinstance(number, float) and not math.isfinite(number):
        raise ValueError(expected)
    if rules.minimum is not None and number < rules.minimum:
        raise ValueError(f"{expected} of at least {rules.minimum}")
    if rules.maximum is not None and number > rules.maximum:
        raise ValueError(f"{expected} of at most {rules.maximum}")
    return number


def _strings(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return tuple(item.strip() for item in value.split(",") if item.strip())
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return tuple(filter(None, value))
    raise ValueError("a list of strings")


def _string(value: object, rules: Rules) -> str:
    if not isinstance(value, str):
        raise ValueError("a string")
    if not rules.choices:
        return value
    if (choice := value.strip().lower()) not in rules.choices:
        raise ValueError("one of " + ", ".join(rules.choices))
    return choice
