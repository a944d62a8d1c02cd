"""The README's import from linked pages, with the commands read from its text."""

import json

import pytest

from tests.support.federation import load
from tests.support.manual import BACKEND, Manual

PERSON, PAGE = "http://example.org/anna", "https://anna.example.org/"
CITIES = {f"{PERSON}{n}": f"Köln {n}" for n in range(30)}
ADDRESS = {"@context": "https://schema.org", "address": {"addressLocality": "CITY"}}
MARKUP = [
    f'<script type="application/ld+json">{json.dumps(ADDRESS)}</script>',
    *(
        markup.replace("SCHEMA", f"{scheme}://schema.org/")
        for scheme in ("http", "https")
        for markup in (
            '<p vocab="SCHEMA" typeof="PostalAddress"><b property="addressLocality">CITY</b>',
            '<p itemscope itemtype="SCHEMAPostalAddress"><b itemprop="addressLocality">CITY</b>',
        )
    ),
]


@pytest.fixture
def readme(fuseki, endpoint, site):
    """The proxy runs as the README says, and Fuseki's data links to the site's pages."""
    readme = Manual("README.md", {BACKEND: fuseki.url})
    links = []
    for n, (person, city) in enumerate(CITIES.items()):
        body = "<!doctype html><title>Home</title>" + MARKUP[n % len(MARKUP)].replace("CITY", city)
        page = site.add(f"/{n}/", body, "text/html; charset=utf-8")
        links.append(readme.block(PAGE).replace(PERSON, person).replace(PAGE, page))
    load(endpoint, "".join(links))
    with readme.serving("--direct", "--allow-host", "127.0.0.1"):
        yield readme


def stored(printed):
    return dict(row.split(",") for row in printed.partition("person,city\n")[2].splitlines())


def test_one_insert_stores_the_cities_of_30_pages(readme, site):
    assert stored(readme.run("INSERT")) == CITIES
    downloads = [path for path in site.requests if "?query=ASK" not in path]
    assert sorted(downloads) == sorted(site.pages)


def test_a_missing_page_is_named_and_silent_skips_it(readme, site):
    del site.pages["/7/"]
    printed = readme.run("INSERT")
    assert f"{site.url}/7/" in printed
    assert printed.endswith("person,city\n")

    readme.text = readme.text.replace("SERVICE ?page", "SERVICE SILENT ?page")
    others = {person: city for person, city in CITIES.items() if person != f"{PERSON}7"}
    assert stored(readme.run("INSERT")) == others
