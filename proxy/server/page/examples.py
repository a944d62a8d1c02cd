"""The queries that the page offers: the .rq files of the folder that --examples names."""

import re
from pathlib import Path
from typing import TypedDict

from proxy.settings import SettingsError
from proxy.text import decode_file

_SORTING_NUMBER = re.compile(r"^\d+[-_ ]+(?=.)")


class Example(TypedDict):
    title: str
    query: str


def read_examples(folder: str) -> list[Example]:
    """In the order of their names. `01-big-cities.rq` has the title "Big cities"."""
    if not folder:
        return []
    try:
        paths = sorted(filter(_is_query, Path(folder).iterdir()))
        examples = [Example(title=_title(path), query=_text(path)) for path in paths]
    except OSError as error:
        raise SettingsError(f"--examples: cannot read {error.filename}: {error.strerror}") from None
    if not examples:
        raise SettingsError(f"--examples: {folder} holds no .rq file")
    return examples


def _is_query(path: Path) -> bool:
    # macOS leaves a binary ._name.rq beside each file that it copies.
    return path.suffix.lower() == ".rq" and not path.name.startswith(".")


def _title(path: Path) -> str:
    words = re.sub(r"[-_]+", " ", _SORTING_NUMBER.sub("", path.stem))
    return words[:1].upper() + words[1:]


def _text(path: Path) -> str:
    try:
        return decode_file(path.read_bytes())
    except ValueError as error:
        raise SettingsError(f"--examples: cannot read {path}: {error}") from None
