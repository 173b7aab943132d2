"""What reading found out, for the one line that the user sees."""

import warnings

from lmmresid.errors import DataWarning


class Notes:
    def __init__(self) -> None:
        self._found: list[str] = []
        self._cautions: list[str] = []

    def add(self, finding: str) -> None:
        if finding not in self._found:
            self._found.append(finding)

    def caution(self, message: str) -> None:
        """Keep a warning until the file has been read, so that none comes before an error."""
        self._cautions.append(message)

    def line(self) -> str:
        return " ".join("; ".join(self._found).splitlines())

    def warn(self) -> None:
        for message in self._cautions:
            warnings.warn(message, DataWarning, stacklevel=3)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
