"""The progress of a size study on disk, as JSON, so that it can resume."""

import json
import os
from dataclasses import asdict, dataclass, field
from typing import Any

from lmmresid.core.files import atomic_write, expanded, require_extension
from lmmresid.diagnostics.checks import LATEST_RULES
from lmmresid.errors import LmmresidError

_FORMAT = "lmmresid size study"
_VERSION = LATEST_RULES

Counts = dict[str, dict[str, int]]  # by check: "n_datasets" that were checked, and each band's false alarms


@dataclass
class Checkpoint:
    """The settings of a size study, and its counts so far by design.

    The `version` also says by which rules they were counted, so a file keeps the one that it began with.
    """

    settings: dict[str, Any]
    tasks_done: int = 0
    counts: dict[str, Counts] = field(default_factory=dict)
    version: int = _VERSION

    def add(self, design: str, counts: Counts) -> None:
        """Add the counts of one finished task."""
        own = self.counts.setdefault(design, {})
        merged = {}
        for check, new in counts.items():
            before = own.get(check, {})
            merged[check] = {name: before.get(name, 0) + count for name, count in new.items()}
        # One statement, so that an interruption cannot leave a task counted but not done.
        self.counts[design], self.tasks_done = own | merged, self.tasks_done + 1

    def save(self, path: str | os.PathLike[str]) -> None:
        atomic_write(path, json.dumps({"format": _FORMAT, **asdict(self)}, indent=1))


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint | None:
    """Return the checkpoint in a file, or None if there is no such file yet.

    A file that is no checkpoint is refused, and never overwritten.
    """
    if not expanded(path).exists():
        require_extension("checkpoint", path, [".json"])
        return None
    foreign = LmmresidError(
        f"{os.fspath(path)} is not a size study's checkpoint, or is damaged. Choose another file name."
    )
    try:
        stored = json.loads(expanded(path).read_bytes())
        if stored["format"] != _FORMAT:
            raise foreign
        if stored["version"] not in range(1, _VERSION + 1):
            raise LmmresidError(
                f"{os.fspath(path)} is a checkpoint of format version {stored['version']}, and this "
                f"lmmresid reads up to version {_VERSION}. Upgrade lmmresid, or choose another file name."
            )
        return Checkpoint(
            settings=dict(stored["settings"]),
            tasks_done=int(stored["tasks_done"]),
            counts=dict(stored["counts"]),
            version=stored["version"],
        )
    except LmmresidError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        raise foreign from None
