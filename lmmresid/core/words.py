"""Small pieces of wording that every layer's messages share."""


def plural(count: int, noun: str, several: str | None = None) -> str:
    """Return "1 row" or "1,200 rows". `several` is the plural of a noun that takes more than an s."""
    return f"{count:,} {noun if count == 1 else several or noun + 's'}"


def spoken_list(items: list[str]) -> str:
    """Return all the items as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
