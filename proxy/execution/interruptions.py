"""Why a walk through the steps ends early."""

from math import inf

from proxy.endpoints.backend import ErrorAnswer


class Replan(Exception):
    """The findings have changed, and the layout no longer fits them."""


class LargeStep(Replan):
    """It may pay to explore, for at most `price` seconds, which is what going on would take."""

    def __init__(self, price: float = inf) -> None:
        super().__init__("a step is large")
        self.price = price


class QueryFailed(Exception):
    """The query's own first call has failed. Running the query would only repeat it."""

    def __init__(self, answer: ErrorAnswer) -> None:
        super().__init__(f"the backend answered {answer.status}")
        self.answer = answer
