"""Each laboratory's z-score as in ISO 13528, against the robust figures or the organizer's own."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Bools
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.interlaboratory.exclusion import positions_of
from lmmresid.interlaboratory.measurements import Material, Measurements

Given = float | tuple[float, float] | Mapping[Hashable, float | tuple[float, float]] | None

RATINGS = SATISFACTORY, QUESTIONABLE, UNSATISFACTORY = "satisfactory", "questionable", "unsatisfactory"
_WARNING, _ACTION = 2, 3  # ISO 13528's limits of |z|
_DECIMALS = 9  # a score of exactly 2 or 3 must not be rated by its rounding error
_NEGLIGIBLE = 0.3  # ISO 13528: an uncertainty under this share of sigma need not be allowed for
_FEWEST_FOR_SIGMA = 12  # ISO 13528 warns against a standard deviation from fewer participants


@dataclass(frozen=True)
class Target:
    """What one material is scored against. `u` is the uncertainty of the assigned value, or NaN."""

    assigned: float
    u: float
    sigma: float
    sigma_is_given: bool


def given_values(materials: Sequence[Material], given: Given, option: str) -> dict[int, tuple[float, float]]:
    """Return the organizer's value with its uncertainty, or NaN, by the position of its material."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        if option == "assigned" and len(materials) > 1:
            example = {materials[0].label: given}
            raise LmmresidError(
                f"There are {len(materials)} materials, so name each assigned value, as in {example} "
                "or --assigned MATERIAL=VALUE."
            )
        return dict.fromkeys(range(len(materials)), _checked(given, option))
    found: dict[int, tuple[float, float]] = {}
    for name, value in given.items():
        if not (positions := positions_of(materials, str(name))):
            raise unknown_name(f"material in {option}", name, [one.label for one in materials])
        if option == "assigned" and len(positions) > 1:
            raise LmmresidError(
                f"{name} stands for several materials. Name one, such as {materials[positions[0]].label}."
            )
        found |= dict.fromkeys(positions, _checked(value, option))
    return found


def _checked(given: Any, option: str) -> tuple[float, float]:
    has_u = option == "assigned" and isinstance(given, tuple | list) and len(given) == 2
    numbers = list(given) if has_u else [given]
    is_valid = all(
        isinstance(one, Real) and not isinstance(one, bool) and math.isfinite(one) for one in numbers
    )
    if not is_valid or (has_u and numbers[1] < 0) or (option == "sigma" and numbers[0] <= 0):
        wanted = (
            "a positive number"
            if option == "sigma"
            else "a number, or a pair of a number and its uncertainty"
        )
        raise LmmresidError(f"Each value of {option} must be {wanted}, but one is {given!r}.")
    return float(numbers[0]), float(numbers[1]) if has_u else math.nan


def target_of(
    robust: Mapping[str, float], assigned: tuple[float, float] | None, sigma: tuple[float, float] | None
) -> Target:
    """Return the organizer's values where they are given, and else the robust ones."""
    value, u = assigned or (robust["mean"], robust["u"])
    return Target(value, u, sigma[0] if sigma else robust["s_star"] or math.nan, bool(sigma))


def score_table(results: Measurements, excluded: Bools, targets: Sequence[Target]) -> pd.DataFrame:
    """Return the score of every cell. One that was excluded from the figures is still scored against them."""
    each = pd.DataFrame(
        {"material": results.material, "lab": results.lab, "value": results.value, "excluded": excluded}
    )
    cells = each.assign(censored=np.isnan(results.value)).groupby(["material", "lab"])
    table = cells.agg(
        mean=("value", "mean"), excluded=("excluded", "any"), censored=("censored", "any")
    ).reset_index()
    mean = table["mean"].mask(table["censored"])
    assigned, u, sigma = np.array([(one.assigned, one.u, one.sigma) for one in targets])[table["material"]].T
    z = (mean - assigned) / sigma
    size = z.abs().round(_DECIMALS)
    columns = {
        "material": pd.Series([results.materials[at].label for at in table["material"]], dtype=object),
        "lab": pd.Series([results.labs[at].label for at in table["lab"]], dtype=object),
        "z": z,
        "rating": np.select([size <= _WARNING, size < _ACTION, size >= _ACTION], RATINGS, ""),
        "z_prime": (mean - assigned) / np.hypot(sigma, u),
        "mean": mean,
        "assigned": assigned,
        "u": u,
        "sigma": sigma,
        "excluded": table["excluded"],
    }
    return pd.DataFrame(columns).infer_objects().set_index(["material", "lab"])


def remarks(target: Target, n_labs: int) -> Iterator[str]:
    """Yield why a material has no scores, or weak ones."""
    lacking = [name for name in ("assigned", "sigma") if math.isnan(getattr(target, name))]
    if lacking:
        yield f"There are no z-scores until you give {' and '.join(lacking)} (--{', --'.join(lacking)})."
        return
    if reasons := weaknesses(target, n_labs):
        yield f"The z-scores are weak: {', and '.join(reasons)}."


def weaknesses(target: Target, n_labs: int) -> list[str]:
    """Return why a material's scores are weak, if they are."""
    if math.isnan(target.assigned + target.sigma):
        return []
    reasons = []
    if not target.sigma_is_given and n_labs < _FEWEST_FOR_SIGMA:
        reasons.append(f"sigma comes from under {_FEWEST_FOR_SIGMA} laboratories")
    if target.u > _NEGLIGIBLE * target.sigma:
        reasons.append(f"the assigned value's uncertainty is over {_NEGLIGIBLE} sigma, which z′ allows for")
    return reasons
