"""How a setting is declared: once, for its flag, its variable, its TOML key and its docs."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


class SettingsError(ValueError):
    """A setting is wrong. The message is one line that names it."""


@dataclass(frozen=True)
class Rules:
    help: str
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None


def setting(
    default: T,
    help: str,
    *,
    metavar: str | None = None,
    choices: tuple[str, ...] = (),
    minimum: float | None = None,
    maximum: float | None = None,
) -> T:
    """Declare a field of type bool, int, float, str or tuple[str, ...]."""
    rules = Rules(help, metavar, choices, minimum, maximum)
    declared: Any = field(default=default, metadata={"rules": rules})
    return declared  # type: ignore[no-any-return]
