"""Means and their differences, taken back from a transformed response to the scale of the records."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lmmresid.core.arguments import chosen
from lmmresid.core.array_types import Floats
from lmmresid.design import Design
from lmmresid.design.scale import ResponseScale
from lmmresid.errors import LmmresidError
from lmmresid.model.inference.differences import Differences, Pairs

_OUT_OF_RANGE = "no value of the response has this transformation"


def scale_to_undo(design: Design, asked: str) -> ResponseScale | None:
    """Return the transformation that the option `scale` asks to undo, or None if there is none."""
    if not chosen("scale", asked, {"model": False, "response": True}) or not design.scale.is_transformed:
        return None
    if not design.scale.operations:
        raise LmmresidError(
            f'{design.response} cannot be undone, so the means stay on its scale. Leave out scale="response".'
        )
    return design.scale


def means_taken_back(table: pd.DataFrame, scale: ResponseScale) -> pd.DataFrame:
    """Return the means and their limits transformed back, with standard errors by the delta method."""
    estimate, slope = _recorded(table["estimate"].to_numpy(), scale)
    ends = [_recorded(table[end].to_numpy(), scale)[0] for end in ("lower", "upper")]
    lower, upper = np.where(slope < 0, ends[::-1], ends)
    lost = np.isnan([estimate, lower, upper]).any(axis=0) & table["lower"].notna().to_numpy()
    return table.assign(
        estimate=estimate,
        std_error=table["std_error"] * np.abs(slope),
        lower=lower,
        upper=upper,
        note=table["note"].mask(lost, _OUT_OF_RANGE),
    )


def as_ratios(table: pd.DataFrame, scale: ResponseScale) -> pd.DataFrame:
    """Return differences of logarithms as ratios. Their tests stay, and are now of a ratio of one."""
    step = np.log(np.abs(scale.recorded(np.ones(1)) / scale.recorded(np.zeros(1))))[0]
    ratio, *ends = (np.exp(step * table[name]) for name in ("estimate", "lower", "upper"))
    return table.assign(
        estimate=ratio,
        std_error=ratio * abs(step) * table["std_error"],
        t_value=np.sign(step) * table["t_value"],
        lower=np.minimum(*ends),
        upper=np.maximum(*ends),
    )


def differences_taken_back(
    found: Differences, pairs: Pairs, L: Floats, means: Floats, beta: Floats, scale: ResponseScale
) -> Differences:
    """Return the differences of the `means` taken back, whose functions are L, made linear at `beta`."""
    recorded, slope = _recorded(means, scale)
    gradient = slope[:, None] * L
    linear = gradient[pairs.first] - gradient[pairs.second]
    return replace(found, L=linear, offset=recorded[pairs.first] - recorded[pairs.second] - linear @ beta)


def _recorded(y: Floats, scale: ResponseScale) -> tuple[Floats, Floats]:
    """Return the recorded values and their slope by y, or NaN where none has y, as for a negative root."""
    with np.errstate(all="ignore"):
        x = scale.recorded(y)
        x = np.where(np.isclose(scale.modelled(x), y), x, np.nan)
        rises = np.sign(scale.modelled(x + 1e-6 * np.abs(x)) - scale.modelled(x))
        return x, rises * np.exp(-scale.log_slope(x))
