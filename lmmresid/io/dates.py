"""Text to dates. One order of day, month and year must fit a whole column, and only one."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from lmmresid.io.conventions import UnreadableError, option

ORDERS = ("dmy", "mdy", "ymd")

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_MONTH = "|".join(_MONTHS)
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<c>\d{4}|\d\d)"
_FORMS = [
    (re.compile(form + _CLOCK, re.ASCII | re.IGNORECASE), orders)
    for form, orders in [
        (r"(?P<a>(?:1[6-9]|2[01])\d\d)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d\d?)", ("ymd",)),
        (r"(?P<a>\d\d?)(?P<mark>[-/]|\. ?)(?P<b>\d\d?)(?P=mark)(?P<c>(?:1[6-9]|2[01])\d\d)", ("dmy", "mdy")),
        # Dotted and dashed triples without padding, such as 1.2.10, are far more often plot numbers.
        (r"(?P<a>\d\d)(?P<mark>[-/.])(?P<b>\d\d)(?P=mark)(?P<c>\d\d)", ORDERS),
        (r"(?P<a>\d\d?)(?P<mark>/)(?P<b>\d\d?)/(?P<c>\d\d)", ("dmy", "mdy")),
        (rf"(?P<a>\d\d?)\.?(?P<mark>[- /]?)(?P<b>{_MONTH})\.?[- /]?{_YEAR}", ("dmy",)),
        (rf"(?P<a>{_MONTH})\.?(?P<mark>[- ])(?P<b>\d\d?),?[- ]{_YEAR}", ("mdy",)),
    ]
]


def is_date(text: str) -> bool:
    """Whether the text has the shape of a date, with or without a time."""
    return any(form.fullmatch(text) for form, _ in _FORMS)


def parse_dates(texts: Sequence[str], order: str | None) -> tuple[list[datetime], str | None]:
    """The dates, and the order taken if their shape left it open. Raises UnreadableError."""
    shapes = [_shape(position, text) for position, text in enumerate(texts)]
    open_shapes = [match for match, orders in shapes if len(orders) > 1]
    if order is None and all(match["mark"].startswith(".") for match in open_shapes):
        order = "dmy"  # no country writes the month first with dots
    readings: dict[str, list[datetime]] = {}
    failures = []
    for candidate in [order] if order else ORDERS:
        try:
            readings[candidate] = [_date(at, *shape, candidate) for at, shape in enumerate(shapes)]
        except UnreadableError as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.position)
    (taken, dates), *others = readings.items()
    for other, rival in others:
        if rival != dates:
            position = next(at for at, date in enumerate(dates) if date != rival[at])
            raise UnreadableError(
                position,
                f"is ambiguous: it may be {dates[position]:%Y-%m-%d} or {rival[position]:%Y-%m-%d}. "
                f"Read the file with {option('dates', taken)} or with {option('dates', other)}.",
            )
    return dates, taken if open_shapes else None


def _shape(position: int, text: str) -> tuple[re.Match[str], tuple[str, ...]]:
    for form, orders in _FORMS:
        if match := form.fullmatch(text):
            return match, orders
    raise UnreadableError(
        position,
        "is not a date. Correct it, or, if it stands for a missing value, "
        f"read the file with {option('missing', text)}.",
    )


def _date(position: int, match: re.Match[str], orders: tuple[str, ...], order: str) -> datetime:
    order = orders[0] if len(orders) == 1 else order
    invalid = f"is not a date in the order {order!r}. Correct it, or give the order, as in "
    try:
        if order not in orders:
            raise ValueError(order)
        parts = dict(zip(order, match.group("a", "b", "c"), strict=True))
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < 69 else 1900  # the POSIX rule
        date = datetime(year, _MONTHS.get(parts["m"].lower()) or int(parts["m"]), int(parts["d"]))
        return _with_clock(date, match) if match["hour"] else date
    except ValueError:
        example = option("dates", "mdy" if order == "dmy" else "dmy")
        raise UnreadableError(position, f"{invalid}{example}.") from None


def _with_clock(date: datetime, match: re.Match[str]) -> datetime:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    date = date.replace(hour=hour, minute=int(match["minute"]))
    date += timedelta(seconds=float((match["second"] or "0").replace(",", ".")))
    if match["zone"] and match["zone"][0] in "+-":
        return datetime.fromisoformat(date.isoformat() + match["zone"]).astimezone(UTC).replace(tzinfo=None)
    return date
