"""What the sample sources hold. The facts are from GeoNames: see data/README.md."""

import csv
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from pathlib import Path

from proxy.web.terms import literal, written

CREDIT = "Data from GeoNames (geonames.org), CC BY 4.0."


def _rows(name: str) -> Iterator[dict[str, str]]:
    text = (files("proxy.demo") / "data" / name).read_text(encoding="utf-8")
    return csv.DictReader(text.splitlines())


def _quoted(text: str) -> str:
    return written(literal(text))


def _prologue(origin: str) -> str:
    return (
        f"# {CREDIT}\n@base <{origin}/> .\n"
        "@prefix schema: <http://schema.org/> .\n@prefix demo: <terms#> .\n\n"
    )


def endpoint_data(origin: str) -> str:
    """Every country's name and capital, as Turtle."""
    lines = []
    for country in _rows("countries.csv"):
        subject = f"<country/{country['code']}>"
        lines.append(f"{subject} a schema:Country ; schema:name {_quoted(country['name'])} .\n")
        if country["capital"]:
            lines.append(f"{subject} demo:capital {_quoted(country['capital'])} .\n")
    return _prologue(origin) + "".join(lines)


def documents(origin: str) -> dict[str, tuple[str, str]]:
    """By path, the media type and text of the web page and of each country's document."""
    countries = {country["code"]: country for country in _rows("countries.csv")}
    turtle = {
        code: f"{_prologue(origin)}<country/{code}> a schema:Country .\n" for code in countries
    }
    for city in _rows("cities.csv"):
        turtle[city["country"]] += (
            f"<https://sws.geonames.org/{city['geonames_id']}/>\n"
            f"  schema:name {_quoted(city['name'])} ;\n"
            f"  schema:containedInPlace <country/{city['country']}> ;\n"
            f"  demo:population {city['population']} .\n"
        )
    neighbours = "".join(
        f'  <li><a property="demo:borders" href="/country/{code}">'
        f"{escape(countries[code]['name'])}</a>\n"
        for code in countries["BR"]["neighbours"].split()
    )
    page = (
        '<!doctype html>\n<html lang="en">\n<title>The neighbours of Brazil</title>\n'
        "<h1>The neighbours of Brazil</h1>\n"
        f'<ul prefix="demo: {origin}/terms#" about="/country/BR">\n'
        f"{neighbours}</ul>\n<p>{CREDIT}\n"
    )
    linked = {f"/country/{code}": ("text/turtle", text) for code, text in turtle.items()}
    return {"/brazil.html": ("text/html", page), **linked}


def write_examples(folder: Path, port: int) -> list[Path]:
    """Write the example queries, with the sources' port filled in. Return them in order."""
    folder.mkdir()
    for example in (files("proxy.demo") / "examples").iterdir():
        text = example.read_text(encoding="utf-8").replace(":PORT/", f":{port}/")
        (folder / example.name).write_text(text, encoding="utf-8")
    return sorted(folder.iterdir())
