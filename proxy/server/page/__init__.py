"""The page at /_proxy/: an editor, the plan, and both ways of running a query."""

from proxy.server.page.examples import read_examples
from proxy.server.page.routes import page_routes

__all__ = ["page_routes", "read_examples"]
