import re

from playwright.sync_api import expect

from tests.demo.test_demo import demo
from tests.support.environment import ROOT


def test_the_printed_url_opens_with_examples_that_all_work(page):
    with demo("--port", "0") as (_, printed):
        page.visit(re.search(r"http://\S+/_proxy/", printed)[0])
        titles = page.texts("#examples option")
        assert len(titles) == len(list((ROOT / "proxy/demo/examples").iterdir()))
        assert titles[0] == "Big cities around Brazil"
        assert "Cities of a million" in page.query
        expect(page["#endpoint"]).to_be_hidden()
        for title in titles:
            page["#examples"].select_option(label=title)
            page.do("Compare")
            expect(page["#comparison"]).to_contain_text("The answers agree")
            expect(page["#plan"]).to_be_visible()
            assert len(page.rows()) > 5
