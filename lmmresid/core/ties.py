"""Sorting that gives the same order on every processor."""

import numpy as np

from lmmresid.core.array_types import Floats, Ints

_DIGITS = 9  # of the largest value: far coarser than rounding error, and far finer than anything shown


def without_noise(values: Floats) -> Floats:
    """Return keys to sort by, in which values that differ only by rounding error are equal."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
    return np.round(values / (largest or 1.0), _DIGITS)


def ascending(values: Floats) -> Ints:
    """Return the positions from the least value to the greatest. Ties keep their order."""
    return np.argsort(without_noise(values), kind="stable")
