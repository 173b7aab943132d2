"""From an array of simulated curves to simultaneous bounds and a p-value. Knows nothing of models."""

from lmmresid.bands.band import Band, Interval, check_level, enclose, tolerance_band, tolerance_interval
from lmmresid.bands.ranks import Curves, extremeness

__all__ = [
    "Band",
    "Curves",
    "Interval",
    "check_level",
    "enclose",
    "extremeness",
    "tolerance_band",
    "tolerance_interval",
]
