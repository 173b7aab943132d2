""" "Does it matter?" as text."""

import textwrap

from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.report.table import Column, Table
from lmmresid.report.text.frames import table
from lmmresid.report.text.layout import paragraphs, wrapped
from lmmresid.wording import sensitivity


def sensitivity_summary(found: SensitivityRecord, *, passed: bool = False, in_shell: bool = False) -> str:
    """Return the answer, the intervals of each analysis, and the caveats."""
    lines = _answer_lines(found, passed, in_shell)
    if len(found.analyses) > 1 and not found.table.empty:
        lines += _table_lines(found)
    if caveats := sensitivity.caveats(found):
        lines.append(wrapped(" ".join(caveats), "  "))
    return paragraphs(lines)


def sensitivity_section(
    found: SensitivityRecord, *, verbose: bool, passed: bool, in_shell: bool
) -> list[str]:
    """Return the lines within a longer summary: the answer alone, or all of it if `verbose`."""
    if verbose:
        return [sensitivity_summary(found, passed=passed, in_shell=in_shell)]
    return _answer_lines(found, passed, in_shell)


def _answer_lines(found: SensitivityRecord, passed: bool, in_shell: bool) -> list[str]:
    words, cells = sensitivity.to_report(found)
    lines = [sensitivity.title(passed=passed), wrapped(sensitivity.conclusion(found, passed=passed), "  ")]
    lines += [wrapped(f"{words} {sensitivity.focus_hint(found, in_shell=in_shell)}", "  ")] if words else []
    return lines if cells.empty else [*lines, textwrap.indent(table(cells), "  ")]


def _table_lines(found: SensitivityRecord) -> list[str]:
    """Return the table, in which each quantity heads its own rows, since its name may be long."""
    shown = sensitivity.interval_cells(found)
    terms, cells = shown.cells["term"], shown.cells.drop(columns="term")
    columns = [
        Column(
            "" if name == "analysis" else name, list(cells[name]), right_aligned=name not in ("analysis", "")
        )
        for name in cells.columns
    ]
    heading, *rows = Table(columns).as_text().splitlines()
    lines = [f"  {heading}"]
    for term, row in zip(terms, rows, strict=True):
        lines += [f"  {term}", f"  {row}"] if term else [f"  {row}"]
    return [*lines, f"  ... and {shown.omitted:,} more in the table"] if shown.omitted else lines
