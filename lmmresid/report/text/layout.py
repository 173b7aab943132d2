"""Lines and paragraphs for the terminal."""

import re
import textwrap
from collections.abc import Iterable

WIDTH = 100
_LEAST_ROOM = 40  # characters for the text after a long lead, even if the line is then wider
_INSIDE = r"(?:[^()]|\([^()]*\))*"
# A call such as I(age - 11), a random term, a p-value, and the sign in "drug - placebo".
_UNIT = re.compile(rf"\w\({_INSIDE}\)|\({_INSIDE}\|{_INSIDE}\)|\bp [=<] |(?<=\w) [-/] (?=\w)")
_GLUE = "\ufdd0"  # a noncharacter, which stands for a space at which no line ends


class Text(str):
    """A string that a notebook or the Python prompt shows as it prints."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def notes_section(notes: Iterable[str]) -> list[str]:
    """Return the lines of the section "Notes", or none if there are no notes."""
    lines = [wrapped(note, "  - ") for note in notes]
    return ["Notes", *lines] if lines else []


def headed_lines(lines: dict[str, str]) -> list[str]:
    """Return each text after its heading, with the texts aligned."""
    return [wrapped(text, f"{heading:13}") for heading, text in lines.items()]


def wrapped(text: str, lead: str = "") -> str:
    """Return the text wrapped to the terminal after `lead`, with its further lines indented as far."""
    width = max(WIDTH, len(lead) + _LEAST_ROOM)
    glued = _UNIT.sub(
        lambda unit: unit[0].replace(" ", _GLUE) if len(unit[0]) <= _LEAST_ROOM else unit[0], text
    )
    return textwrap.fill(
        glued,
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    ).replace(_GLUE, " ")


def paragraphs(*parts: list[str]) -> str:
    """Return the parts with a blank line between them. Each is a list of lines, and may be empty."""
    return Text("\n\n".join("\n".join(lines) for lines in parts if lines))
