"""Count work as it is done, in the seconds that it would take on one ordinary core, and stop it at a limit.

The count comes from operations and never from a clock, so the same work ends at the same place on any
machine.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class OverBudget(Exception):
    """Some work has reached its limit. It is no LmmresidError, so that it is not taken for a failed fit."""


@dataclass
class Meter:
    limit: float
    used: float = 0.0


class _Running(threading.local):
    meter: Meter | None = None


_running = _Running()


@contextmanager
def metered(limit: float) -> Iterator[Meter]:
    """Count the work inside, and raise OverBudget there once it passes the limit. An outer meter rests."""
    outer, _running.meter = _running.meter, Meter(limit)
    try:
        yield _running.meter
    finally:
        _running.meter = outer


def seconds_left() -> float:
    """Return how much more work may be done here."""
    meter = _running.meter
    return meter.limit - meter.used if meter else math.inf


def charge(seconds: float) -> None:
    """Add work to the running meter, if there is one."""
    if meter := _running.meter:
        meter.used += seconds
        if meter.used > meter.limit:
            raise OverBudget
