"""A section's findings, with each query's figures, which are published as CSV."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.report import Findings


@dataclass(frozen=True)
class Section(Findings):
    figures: Sequence[dict[str, object]] = field(default_factory=list)

    def write_csv(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(self.figures[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.figures)
