"""How a reader says what is wrong with a document."""

CUT_OFF = "it ends in the middle of a statement, as if cut off"


class Invalid(ValueError):
    """The text breaks the rules of the format that rdflib calls `format`."""

    def __init__(self, format: str, reason: str) -> None:
        super().__init__(reason)
        self.format = format


def one_line(error: Exception | str) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__
