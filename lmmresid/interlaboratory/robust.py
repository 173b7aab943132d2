"""Robust precision figures by Algorithms A and S of ISO 5725-5, each iterated to its end."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
from scipy import special

from lmmresid.core.array_types import Floats
from lmmresid.interlaboratory.cells import Cells

COLUMNS = ("n_labs", "mean", "s_star", "u", "s_r", "s_L", "s_R", "cv_r", "cv_R")

_CUT = 1.5  # Algorithm A moves values further out than so many s* in to that limit
_SHARE_CUT = 0.1  # Algorithm S does so with the standard deviations beyond this upper tail
_UNCERTAINTY = 1.25  # ISO 13528's allowance for a robust mean: u = 1.25 s* / √p
_FEWEST_LABS = 3  # of two, neither can be the odd one
_SETTLED, _MOST_STEPS = 1e-12, 5000  # a relative change; the steps shrink slowly where a quarter is far out
_VANISHED = 1e-6  # of the first scale: most values are equal, and the iteration heads for zero
_DIFFERS = 1.5  # times; among eight clean laboratories the two figures are seldom a third apart


def algorithm_a(values: Floats) -> tuple[float, float]:
    """Return the robust mean and standard deviation. The latter is zero if most values are equal."""
    inside = 2 * special.ndtr(_CUT) - 1
    density = np.exp(-(_CUT**2) / 2) / np.sqrt(2 * np.pi)
    factor = (inside + (1 - inside) * _CUT**2 - 2 * _CUT * density) ** -0.5  # the standard rounds it to 1.134
    median = float(np.median(values))
    x = values - median
    first = float(np.median(np.abs(x)) / special.ndtri(0.75) or x.std(ddof=1))
    centre, scale = 0.0, first
    for _ in range(_MOST_STEPS):
        if scale <= _VANISHED * first:
            return median, 0.0
        held = x.clip(centre - _CUT * scale, centre + _CUT * scale)
        before, (centre, scale) = (centre, scale), (float(held.mean()), float(factor * held.std(ddof=1)))
        if abs(centre - before[0]) + abs(scale - before[1]) < _SETTLED * scale:
            break
    return median + centre, scale


def algorithm_s(sds: Floats, df: int) -> float:
    """Return the robust pool of standard deviations with `df` degrees of freedom, or zero if most are."""
    limit = special.chdtri(df, _SHARE_CUT) / df
    factor = 1 / (special.chdtr(df + 2, df * limit) + _SHARE_CUT * limit)
    variance = first = float(np.median(sds) ** 2 or np.mean(sds**2))
    for _ in range(_MOST_STEPS):
        if variance <= _VANISHED**2 * first:
            return 0.0
        before, variance = variance, float(factor * np.minimum(sds**2, limit * variance).mean())
        if abs(variance - before) < _SETTLED * variance:
            break
    return float(np.sqrt(variance))


def robust_figures(cells: Cells) -> dict[str, float]:
    """Return one material's `COLUMNS`. A scale of zero is given as `s_star`, and no figure is built on it."""
    found = dict.fromkeys(COLUMNS, np.nan) | {"n_labs": cells.p}
    if cells.p < _FEWEST_LABS:
        return found
    mean, s_star = algorithm_a(cells.mean[:, 0])
    of_means, s_r = s_star or np.nan, np.nan
    if cells.replicated.sum() >= _FEWEST_LABS:
        s_r = algorithm_s(cells.sd[cells.replicated], cells.usual_n - 1) or np.nan
    n = int(np.bincount(cells.n[:, 0]).argmax())
    n = n if n == 1 else cells.usual_n
    s_L = np.sqrt(np.maximum(of_means**2 - s_r**2 / n, 0))
    # The means of single results hold the repeatability already.
    s_R = of_means if n == 1 and np.isnan(s_r) else np.hypot(s_L, s_r)
    percent = 100 / mean if mean > 0 else np.nan
    u = _UNCERTAINTY * of_means / np.sqrt(cells.p)
    figures = mean, s_star, u, s_r, s_L, s_R, percent * s_r, percent * s_R
    return found | dict(zip(COLUMNS[1:], map(float, figures), strict=True))


def differing(classical: Mapping[Hashable, float], robust: dict[str, float]) -> list[str]:
    """Return which of s_r and s_R are much larger classically than robustly."""
    return [name for name in ("s_r", "s_R") if classical[name] > _DIFFERS * robust[name]]


def remarks(cells: Cells, figures: dict[str, float], n_far_out: int) -> Iterator[str]:
    """Yield why a robust figure is missing, or is not to be trusted. `n_far_out` counts outlying means."""
    if cells.p < _FEWEST_LABS:
        yield "There are no robust figures, which need three laboratories."
        return
    if figures["s_star"] == 0:
        yield (
            "Most laboratories have the same mean, so the robust standard deviation is zero, and gives no "
            "s_R."
        )
    elif 5 * n_far_out > cells.p:
        yield "Over a fifth of the means are far out, which inflates even the robust figures."
    if cells.df and np.isnan(figures["s_r"]):
        few = cells.replicated.sum() < _FEWEST_LABS
        why = "under three laboratories have replicates" if few else "most cells have no spread"
        yield f"There is no robust s_r, since {why}."
