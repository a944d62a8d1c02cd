"""Takes docs/page.png: the demo's first example, compared."""

import re

from tests.demo.test_demo import demo
from tests.page.browser import Page, chromium, new_tab
from tests.support.environment import ROOT

if __name__ == "__main__":
    with (
        demo("--port", "0") as (_, printed),
        chromium() as browser,
        new_tab(browser, viewport={"width": 1180, "height": 800}) as tab,
    ):
        page = Page(tab).visit(re.search(r"http://\S+/_proxy/", printed)[0])
        page.do("Compare")
        page["#results"].evaluate("results => { results.open = false }")
        tab.evaluate("scrollTo(0, 0)")
        plan = page["#plan"].bounding_box()
        clip = {"x": 0, "y": 0, "width": 1180, "height": plan["y"] + plan["height"] + 10}
        tab.screenshot(path=ROOT / "docs" / "page.png", full_page=True, clip=clip)
