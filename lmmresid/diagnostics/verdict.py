"""From the curves of several checks to one p-value."""

from collections.abc import Sequence

import numpy as np

from lmmresid._arrays import Floats, Ints
from lmmresid.bands import Curves, extremeness
from lmmresid.diagnostics.probe import Probe


def comparable(probe: Probe, values: Floats) -> tuple[Curves, bool]:
    """The curves with rounding noise made into ties, and whether they differ anywhere. Changes `values`."""
    suspects = np.flatnonzero(np.ptp(values[:, :32], axis=1) <= probe.resolution)
    constant = suspects[np.ptp(values[suspects], axis=1) <= probe.resolution]
    values[constant] = values[constant, :1]
    return Curves(values, probe.sides(len(values))), len(constant) < len(values)


def joint_p_value(as_extreme: Sequence[Ints], p_values: Sequence[float]) -> float:
    """Each curve has a p-value in every check; those rows are ordered just as curves are by their ranks."""
    if len(p_values) == 1:
        return p_values[0]
    joint = extremeness(np.array(as_extreme))
    return float(joint[0] / len(joint))
