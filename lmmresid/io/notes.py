"""What reading found out, for the one line that the user sees."""

from collections.abc import Sequence

from lmmresid.errors import DataWarning, listing, warn

_MOST_ROWS_NAMED = 50  # a report has room for more than the one line does


class Notes:
    """The findings and warnings that the stages of reading collect."""

    def __init__(self) -> None:
        self._found: list[str] = []
        self._cautions: list[str] = []
        self._skipped: dict[str, list[object]] = {}

    def add(self, finding: str) -> None:
        """Record a finding for the one line, unless it is there already."""
        if finding not in self._found:
            self._found.append(finding)

    def skip(self, kind: str, rows: Sequence[object]) -> None:
        """Record the rows that were left out as being of some kind, such as "summaries"."""
        if rows:
            if kind not in self._skipped:
                self._found.append(kind)  # holds its place in the line
            self._skipped.setdefault(kind, []).extend(rows)

    def include(self, other: "Notes", place: str) -> None:
        """Take over the notes on one of several tables. `place` follows its rows' numbers, as in "7 of B"."""
        for finding in other._found:
            if finding not in other._skipped and not finding.startswith("header in row"):
                self.add(finding)
        for kind, rows in other._skipped.items():
            self.skip(kind, [f"{row} of {place}" if place else row for row in rows])
        self._cautions += [f"On {place}: {message}" if place else message for message in other._cautions]

    def for_report(self) -> list[str]:
        """Return what a reader of the results must know: the warnings, and the rows that were left out."""
        return self._cautions + [
            f"Left out of the file as {kind}: row {listing(rows, _MOST_ROWS_NAMED)}."
            for kind, rows in self._skipped.items()
        ]

    def caution(self, message: str) -> None:
        """Keep a warning until the file has been read, so that none comes before an error."""
        self._cautions.append(message)

    def line(self) -> str:
        """Return all findings as one line."""
        skipped = {kind: f"skipped as {kind}: row {listing(rows, 4)}" for kind, rows in self._skipped.items()}
        return " ".join("; ".join(skipped.get(one, one) for one in self._found).splitlines())

    def warn(self) -> None:
        """Give the warnings that were kept."""
        for message in self._cautions:
            warn(message, DataWarning)
