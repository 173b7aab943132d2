"""The largest file that is read. Past it, reading stops before the table is built."""

from lmmresid.errors import LmmresidError

MAX_BYTES = 500_000_000
MAX_CELLS = 30_000_000
MAX_SHEET_BYTES = 1_500_000_000  # a workbook's sheet, unpacked

_ADVICE = "Keep only the columns and rows that the model uses, or pass a DataFrame from Python."


def require_size(size: int, *, unpacked: bool = False) -> None:
    limit = MAX_SHEET_BYTES if unpacked else MAX_BYTES
    if size > limit:
        what = "The unpacked sheet" if unpacked else "The file"
        raise LmmresidError(f"{what} is larger than the limit of {limit / 1e6:,g} MB. {_ADVICE}")


def require_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise LmmresidError(
            f"The table spans {rows:,} rows and {columns:,} columns, more than the limit of {MAX_CELLS:,} "
            f"cells; at this width {MAX_CELLS // columns:,} rows would fit. {_ADVICE}"
        )
