"""Write files so that a reader sees the old content or the new, and never half of either."""

import os
import secrets
import shutil
from collections.abc import Collection
from pathlib import Path

from lmmresid.errors import LmmresidError


def atomic_write(path: str | os.PathLike[str], content: bytes | str) -> None:
    data = content.encode() if isinstance(content, str) else content
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or device must not be replaced
            Path(path).write_bytes(data)
            return
        target = Path(path).resolve()
        draft = target.with_name(f".{secrets.token_hex(6)}.tmp")
        try:
            draft.write_bytes(data)
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise LmmresidError(f"Cannot write {os.fspath(path)}: {error.strerror}.") from None


def check_outputs(outputs: dict[str, str | None], inputs: Collection[str]) -> None:
    """Refuse, before any work, a path that cannot be written or that would overwrite a file in use."""
    taken = dict.fromkeys(map(Path, inputs), "the input")
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(name)
        folder = path.resolve().parent
        if not name or name.endswith(("/", os.sep)) or path.is_dir():
            raise LmmresidError(f"{flag} needs a file name, but {name!r} is a folder.")
        if not folder.is_dir():
            raise LmmresidError(f"{flag} {name}: the folder {path.parent} does not exist.")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise LmmresidError(f"{flag} {name}: there is no permission to write there.")
        for other, use in taken.items():
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise LmmresidError(f"{flag} {name} would overwrite {use}. Choose another name.")
        taken[path] = f"the file of {flag}"
