"""From the curves of several checks to one p-value."""

from collections.abc import Sequence

import numpy as np

from lmmresid._arrays import Floats, Ints
from lmmresid.bands import Curves, extremeness
from lmmresid.diagnostics.probe import Probe


def comparable(probe: Probe, values: Floats, n_jobs: int | None = 1) -> tuple[Curves, bool]:
    """The curves, and whether they differ anywhere. Changes `values`.

    Fitting can pin a value, such as the effects of a factor with two levels at -1 and 1. Where replicates
    pile up on the observed value they are made to tie with it, or else rounding would rank them.
    """
    piled = np.flatnonzero((np.abs(values[:, 1:64] - values[:, :1]) <= probe.resolution).sum(axis=1) > 1)
    pinned = values[piled]
    ties = np.abs(pinned - pinned[:, :1]) <= probe.resolution
    values[piled] = np.where(ties, pinned[:, :1], pinned)
    return Curves(values, probe.sides(len(values)), n_jobs), len(piled) < len(values) or not ties.all()


def joint_p_value(as_extreme: Sequence[Ints], p_values: Sequence[float]) -> float:
    """Each curve has a p-value in every check; those rows are ordered just as curves are by their ranks."""
    if len(p_values) == 1:
        return p_values[0]
    joint = extremeness(np.array(as_extreme))
    return float(joint[0] / len(joint))
