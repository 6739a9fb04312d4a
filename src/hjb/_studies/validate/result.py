"""What a validation found."""

import dataclasses
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hjb._statements.model import Model
from hjb._studies.tables import TextTable, number, small
from hjb._studies.validate.checks import AGREES, ERRATUM, MISSES, Check

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Section:
    """The checks of one model."""

    model: Model
    checks: Sequence[Check]
    warnings: Sequence[str]

    def reasons(self) -> list[str]:
        """Return each distinct reason for an erratum or a miss; the table cites them by number."""
        return list(dict.fromkeys(check.reason for check in self.checks if check.reason))

    def table(self) -> TextTable:
        """Return the checks, under a heading wherever the label or the setting changes."""
        reasons, above = self.reasons(), None
        rows: list[tuple[str, ...]] = []
        headings = {}
        for check in self.checks:
            heading = f"{check.label}: {check.setting}" if check.setting else check.label
            if heading != above:
                headings[len(rows)] = above = heading
            note = f" [{reasons.index(check.reason) + 1}]" if check.reason else ""
            rows.append(
                (
                    check.quantity,
                    check.printed,
                    check.reference,
                    number(check.exact, 10),
                    number(check.value, 10),
                    small(check.true_error),
                    small(check.error),
                    check.verdict + note,
                )
            )
        header = ("quantity", "printed", "reference", "exact", "numerical")
        return TextTable((*header, "true error", "estimated", "verdict"), rows, headings)

    def __str__(self) -> str:
        mark = " (reconstructed)" if self.model.reconstructed else ""
        lines = [f"{self.model.name}: {self.model.title}{mark}"]
        lines.append(str(self.table()) if self.checks else "No published figures.")
        lines += [f"[{i}] {reason}" for i, reason in enumerate(self.reasons(), 1)]
        lines += [f"Erratum: {erratum}" for erratum in self.model.errata]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


def tally(checks: Sequence[Check]) -> tuple[int, int, int]:
    """Return how many checks agree, are errata, and miss."""
    counts = Counter(check.verdict for check in checks)
    return counts[AGREES], counts[ERRATUM], counts[MISSES]


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `validate`."""

    _sections: Sequence[Section]

    @property
    def checks(self) -> list[Check]:
        """A record for each number, with the columns of `to_frame` as its attributes."""
        return [check for section in self._sections for check in section.checks]

    @property
    def passed(self) -> bool:
        """Whether every numerical value meets its references. An erratum is not a miss."""
        return all(check.verdict != MISSES for check in self.checks)

    @property
    def summary(self) -> str:
        """The counts of the verdicts, as a sentence."""
        agree, errata, miss = tally(self.checks)
        return (
            f"Numbers recomputed: {len(self.checks)}. Agree: {agree}. "
            f"Errata of the sources: {errata}. Missed: {miss}."
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each number."""
        import pandas as pd

        columns = [field.name for field in dataclasses.fields(Check)]
        return pd.DataFrame(map(dataclasses.astuple, self.checks), columns=columns)

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Redraw the figures, write a self-contained ``index.html``, and return its path."""
        from hjb._plots import write_validation

        return write_validation(self, Path(folder))

    def __str__(self) -> str:
        return "\n\n".join([*map(str, self._sections), self.summary])

    def __repr__(self) -> str:
        return f"<Validation: {self.summary}>"
