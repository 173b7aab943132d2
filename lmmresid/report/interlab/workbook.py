"""A study's tables as one workbook, in which text is never a formula, a number or a date."""

import io
import math
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Font

from lmmresid._version import __version__
from lmmresid.interlaboratory import StudyRecord
from lmmresid.interlaboratory.record import TABLES
from lmmresid.report.json_output import SCHEMA_VERSION
from lmmresid.wording import interlab_sentences as wording

_CREATOR = "lmmresid"
_LABELS = ("material", "lab", "analyte")
# The format spells a character that XML lacks as _x0001_, and so an underscore that could start one too.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_NARROWEST, _WIDEST = 11, 100  # columns, in characters


def workbook_bytes(study: StudyRecord) -> bytes:
    """Return an xlsx file with a sheet about the study, and one for each table."""
    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator = _CREATOR
    about = [
        ("item", "value"),
        ("schema_version", SCHEMA_VERSION),
        ("made_with", f"lmmresid {__version__}, {wording.simulation(study)}"),
        ("title", study.title),
        ("unit", study.unit),
        ("study", wording.description(study)),
        ("synthetic", study.synthetic),
        ("method", wording.METHOD),
        ("standards", wording.standards_result(study)),
        ("verdict", wording.verdict(study)),
        *(("note", note) for note in study.notes),
    ]
    _add_sheet(book, "about", about)
    for name in TABLES:
        table = getattr(study, name).reset_index()
        table = table.assign(**{label: table[label].map(str) for label in _LABELS if label in table})
        _add_sheet(book, name, [list(table.columns), *table.to_dict("split")["data"]])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def is_own_workbook(path: Path) -> bool:
    """Whether `workbook_bytes` made this file."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("docProps/core.xml") as properties:
            return f">{_CREATOR}</dc:creator>".encode() in properties.read(4096)
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def _add_sheet(book: Workbook, name: str, rows: Sequence[Sequence[Any]]) -> None:
    sheet = book.create_sheet(name)
    for y, row in enumerate(rows, 1):
        for x, value in enumerate(row, 1):
            if isinstance(value, str) and value:
                cell = sheet.cell(y, x, _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
                cell.data_type = "s"  # else "=1+1" is a formula, and "#N/A" an error
                cell.quotePrefix = True  # and it stays text when it is edited
            elif isinstance(value, int | float) and math.isfinite(value):
                sheet.cell(y, x, value)
    for head, column in zip(sheet[1], zip(*rows, strict=True), strict=True):
        head.font = Font(bold=True)
        longest = max(len(value) for value in column if isinstance(value, str))
        sheet.column_dimensions[head.column_letter].width = min(max(longest + 2, _NARROWEST), _WIDEST)
    sheet.freeze_panes = "A2"
