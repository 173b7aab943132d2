"""One band over every cell and laboratory of a study, which a clean study leaves with probability alpha."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmmresid.bands import Band, Curves, enclose
from lmmresid.core.array_types import Floats
from lmmresid.core.seeds import Streams
from lmmresid.core.slices import chunks
from lmmresid.interlaboratory.cells import Cells
from lmmresid.interlaboratory.comparisons import (
    BiasComparison,
    MeanComparison,
    NoiseComparison,
    SpreadComparison,
)
from lmmresid.interlaboratory.trimmed import FEWEST_CELLS, TrimmedMeans, TrimmedSpreads

_VALUES_PER_BATCH = 500_000  # bounds the memory; each batch has its own stream, so seeded runs depend on it
# A band can end on the data's own value, which must stay inside when the bound is turned into limits.
_SLACK = 1e-6


class _Comparisons:
    """The comparisons that the `observed` cells allow, made on `materials`: the same or simulated cells."""

    def __init__(self, observed: Sequence[Cells], materials: Sequence[Cells]) -> None:
        self.means = {at: MeanComparison(materials[at]) for at, one in enumerate(observed) if one.has_h}
        self.trimmed_means = {
            at: TrimmedMeans(materials[at]) for at in self.means if observed[at].p >= FEWEST_CELLS
        }
        self.spreads = {at: SpreadComparison(materials[at]) for at, one in enumerate(observed) if one.has_k}
        self.trimmed_spreads = {
            at: TrimmedSpreads(materials[at])
            for at in self.spreads
            if observed[at].replicated.sum() >= FEWEST_CELLS
        }
        biases = (
            BiasComparison([(observed[at].labs, one) for at, one in self.means.items()])
            if self.means
            else None
        )
        self.biases = biases if biases and len(biases.labs) > 2 else None
        noises = NoiseComparison(list(self.spreads.values())) if self.spreads else None
        self.noises = noises if noises and len(noises.labs) else None

    def extremes(self) -> dict[str, Floats]:
        """Return the study's most extreme value (B,) for each kind of comparison that can be made."""
        found = {
            "h": [means.extreme() for means in self.means.values()],
            "trimmed h": [means.extreme() for means in self.trimmed_means.values()],
            "k": [spreads.extreme() for spreads in self.spreads.values()],
            "trimmed k": [spreads.extreme() for spreads in self.trimmed_spreads.values()],
            "bias": [MeanComparison(self.biases.cells).extreme()] if self.biases else [],
            "noise": [self.noises.extreme()] if self.noises else [],
            "lean": [self.biases.extreme()] if self.biases else [],
        }
        return {name: np.max(values, axis=0) for name, values in found.items() if values}


@dataclass(frozen=True, eq=False)
class StudyBand:
    """Columns for the `cells` of each material and for the `labs`. `p_value` is NaN if nothing compares."""

    cells: list[dict[str, np.ndarray]]
    labs: dict[str, np.ndarray]
    p_value: float


def study_band(materials: Sequence[Cells], n_labs: int, alpha: float, n_sim: int, rng: Streams) -> StudyBand:
    """Return the limits and verdicts of all cells and laboratories, from `n_sim` simulated studies."""
    observed = _Comparisons(materials, materials)
    batches = [observed.extremes()]
    for task, chunk in enumerate(chunks(n_sim, _VALUES_PER_BATCH // sum(cells.p for cells in materials))):
        stream = rng[task]
        simulated = [cells.simulated(chunk.stop - chunk.start, stream) for cells in materials]
        batches.append(_Comparisons(materials, simulated).extremes())
    curves = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    bounds: dict[str, float] = {}
    p_value = np.nan
    # To lean is usual, and no alarm, so that has a band of its own.
    if "lean" in curves:
        bounds["lean"] = _band([curves.pop("lean")], alpha).upper[0] + _SLACK
    if curves:
        band = _band(list(curves.values()), alpha)
        bounds.update(zip(curves, band.upper + _SLACK, strict=True))
        p_value = band.p_value
    cells = [
        _mean_columns(one, observed, at, bounds) | _spread_columns(one, observed, at, bounds)
        for at, one in enumerate(materials)
    ]
    return StudyBand(cells, _lab_columns(n_labs, observed, bounds), p_value)


def _band(curves: list[Floats], alpha: float) -> Band:
    """Return one band over several extremes, each with the data's value first and then the simulated."""
    return enclose(Curves(np.array(curves), np.ones(len(curves), dtype=int), alpha), "exact")


def _mean_columns(
    cells: Cells, found: _Comparisons, at: int, bounds: dict[str, float]
) -> dict[str, np.ndarray]:
    """Return the limits of one material's h, and which cells are outside. Each limit is the nearer of two."""
    lower, upper, distance = np.full((3, cells.p), np.nan)
    means = cells.mean[:, 0]
    if plain := found.means.get(at):
        lower, upper = plain.limits(bounds["h"])
    alone = (means < lower) | (means > upper)
    if trimmed := found.trimmed_means.get(at):
        low, high = trimmed.limits(bounds["trimmed h"])
        lower, upper, distance = np.maximum(lower, low), np.minimum(upper, high), trimmed.distance[:, 0]
    outside = (means < lower) | (means > upper)
    return {
        "h_lower": cells.as_h(lower),
        "h_upper": cells.as_h(upper),
        "h_outside": outside,
        "pair_outside": outside & ~alone,
        "robust_h": distance,
    }


def _spread_columns(
    cells: Cells, found: _Comparisons, at: int, bounds: dict[str, float]
) -> dict[str, np.ndarray]:
    """Return the same for k."""
    highest, ratio = np.full((2, cells.p), np.nan)
    own = cells.replicated
    if plain := found.spreads.get(at):
        highest[own] = plain.limits(bounds["k"])
    if trimmed := found.trimmed_spreads.get(at):
        highest[own] = np.minimum(highest[own], trimmed.limits(bounds["trimmed k"]))
        ratio[own] = trimmed.ratio[:, 0]
    return {"k_upper": cells.as_k(highest), "k_outside": cells.sd > highest, "robust_k": ratio}


def _lab_columns(n_labs: int, found: _Comparisons, bounds: dict[str, float]) -> dict[str, np.ndarray]:
    """Return each laboratory's mean h and k over the materials, with their limits and verdicts."""
    h, lower, upper, lean, k, highest = np.full((6, n_labs), np.nan)
    if biases := found.biases:
        h[biases.labs] = biases.mean[:, 0]
        lean[biases.labs] = biases.limits(bounds["lean"])
        if biases.cells.has_h:
            lower[biases.labs], upper[biases.labs] = MeanComparison(biases.cells).limits(bounds["bias"])
    if noises := found.noises:
        k[noises.labs] = noises.mean[:, 0]
        highest[noises.labs] = noises.limits(bounds["noise"])
    return {
        "mean_h": h,
        "mean_k": k,
        "bias": np.select([h > upper, h < lower], ["high", "low"], ""),
        "noisy": k > highest,
        "leans": np.select([h > lean, h < -lean], ["high", "low"], ""),
        "mean_h_lower": lower,
        "mean_h_upper": upper,
        "lean_limit": lean,
        "mean_k_upper": highest,
    }
