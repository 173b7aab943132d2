"""From a fit to the ranked curves of its checks and one p-value, for a diagnosis and a size study alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmmresid.bands import Curves, check_level, enclose, joint_p_value
from lmmresid.core.array_types import Floats
from lmmresid.diagnostics.bootstrap import Bootstrap, TooManyFailures, simulate
from lmmresid.diagnostics.checks import select
from lmmresid.diagnostics.checks.interval import ResidualInterval
from lmmresid.diagnostics.data.rounding import rounding_of
from lmmresid.diagnostics.data.timeline import Timeline, find_timeline
from lmmresid.diagnostics.drawing.dropout import Dropout, find_dropout
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.diagnostics.records import CheckRecord
from lmmresid.diagnostics.settings import Settings
from lmmresid.diagnostics.statistic import CheckOutcome, CheckStatistic, widened
from lmmresid.errors import LmmresidError
from lmmresid.model import FitRecord

# A point counts as pinned if two of so many replicates meet the data's value. Looking at all is slower.
_REPLICATES_PROBED = 63


@dataclass(frozen=True, eq=False)
class RankedCurves:
    """One statistic's curves for the data and the replicates, ready for a band."""

    statistic: CheckStatistic
    curves: Curves
    observed: Floats  # the data's curve in full precision
    varies: bool  # False if every replicate gives the data's curve


@dataclass(frozen=True, eq=False)
class Ranking:
    """The ranked curves of one bootstrap by name, the reason for each that was given up, and its counts."""

    ranked: dict[str, RankedCurves]
    abandoned: dict[str, str]
    n_singular: int
    n_failed: int


@dataclass(frozen=True, eq=False)
class Assessment:
    """The ranked curves of each check, with what a diagnosis reports of how they were made."""

    checks: dict[str, RankedCurves]
    interval: RankedCurves | None
    skipped: dict[str, str]
    timeline: Timeline | None
    dropout: Dropout | None
    recipe: Recipe
    notes: list[str]
    n_singular: int
    n_failed: int

    def p_value(self, band: str) -> float:
        return verdict_p_value(self.checks, band)


def verdict_p_value(checks: dict[str, RankedCurves], band: str) -> float:
    """Return the p-value of a verdict. Over several checks it is exact, whichever band is drawn."""
    curves = [ranked.curves for ranked in checks.values()]
    weights = [ranked.statistic.weight for ranked in checks.values()]
    return joint_p_value(curves, weights, band) if len(curves) > 1 else enclose(curves[0], band).p_value


def assess(
    fit: FitRecord,
    settings: Settings,
    bootstrap: Callable[..., Bootstrap] = Bootstrap,
    *,
    with_interval: bool = False,
) -> Assessment:
    """Return the curves of the chosen checks, from one bootstrap of the fit.

    `with_interval`, the outliers' interval is found even where it is not among the checks.
    """
    chosen = select(fit, settings.checks, settings.time, rules=settings.rules)
    skipped, notes = dict(chosen.skipped), list(chosen.notes)
    if not chosen.statistics:
        raise _nothing_to_check(skipped)
    if not fit.converged:
        raise LmmresidError("The fit did not converge, so there is no model to simulate. Try a simpler one.")
    statistics = dict(chosen.statistics)
    if with_interval:
        statistics.setdefault(ResidualInterval.name, ResidualInterval())
    dropout = None
    if settings.dropout:
        dropout = find_dropout(fit, chosen.timeline or find_timeline(fit, settings.time, short=True))
    rounding = rounding_of(fit.design, fit.batch, settings.rounding)
    recipe = Recipe.of(fit.batch, selection=dropout.selection if dropout else None, rounding=rounding)
    try:
        found = rank_checks(fit, statistics, recipe, settings, bootstrap)
    except TooManyFailures:
        if rounding is None or settings.rounding != "auto":
            raise
        notes.append(
            f"The response has {rounding}, but too many replicates that were so rounded could not be fitted. "
            "They were left unrounded, so the rounding alone may fail a check."
        )
        recipe = replace(recipe, rounding=None)
        found = rank_checks(fit, statistics, recipe, settings, bootstrap)
    skipped |= found.abandoned
    for name in chosen.statistics:
        if name in found.ranked and not found.ranked[name].varies:
            skipped[name] = "its values are fixed by the design, whatever the data"
    checks = {name: found.ranked[name] for name in chosen.statistics if name not in skipped}
    if not checks:
        raise _nothing_to_check(skipped)
    return Assessment(
        checks=checks,
        interval=found.ranked.get(ResidualInterval.name),
        skipped=skipped,
        timeline=chosen.timeline,
        dropout=dropout,
        recipe=recipe,
        notes=notes,
        n_singular=found.n_singular,
        n_failed=found.n_failed,
    )


def rank_checks(
    fit: FitRecord,
    statistics: dict[str, CheckStatistic],
    recipe: Recipe,
    settings: Settings,
    bootstrap: Callable[..., Bootstrap] = Bootstrap,
) -> Ranking:
    """Return the data's curve of each statistic, ranked among replicates that follow the recipe."""
    listed = list(statistics.values())
    simulation = simulate(
        fit.batch,
        listed,
        settings.n_sim,
        settings.streams,
        n_jobs=settings.n_jobs,
        progress=settings.progress,
        dtypes=[statistic.dtype for statistic in listed],
        dispensable=[index for index, statistic in enumerate(listed) if statistic.dispensable],
        recipe=recipe,
        bootstrap=bootstrap,
    )
    check_level(settings.n_sim - simulation.n_failed, settings.alpha)
    ranked, abandoned = {}, {}
    for index, (name, statistic) in enumerate(statistics.items()):
        if count := simulation.abandoned.get(index):
            abandoned[name] = f"{count:,} of its own {settings.n_sim:,} refits did not converge"
        else:
            ranked[name] = _rank_curves(
                statistic, simulation.curves[index], simulation.observed[index], settings
            )
    return Ranking(ranked, abandoned, simulation.n_singular, simulation.n_failed)


def _rank_curves(
    statistic: CheckStatistic, values: Floats, observed: Floats, settings: Settings
) -> RankedCurves:
    """Return the curves (points, 1 + N) ranked, after making near ties in `values` exact, in place.

    Fitting can pin a value, such as the effects of a factor with two levels at -1 and 1. Where replicates
    pile up on the observed value they are made to tie with it, or else rounding would rank them.
    """
    meets = np.abs(values[:, 1 : 1 + _REPLICATES_PROBED] - values[:, :1]) <= statistic.resolution
    piled = np.flatnonzero(meets.sum(axis=1) > 1)
    pinned = values[piled]
    ties = np.abs(pinned - pinned[:, :1]) <= statistic.resolution
    values[piled] = np.where(ties, pinned[:, :1], pinned)
    curves = Curves(values, statistic.sides(len(values)), settings.alpha, settings.n_jobs)
    return RankedCurves(statistic, curves, observed, varies=len(piled) < len(values) or not ties.all())


def judge_check(fit: FitRecord, method: str, ranked: RankedCurves) -> CheckRecord:
    """Return the record of one check, with a band drawn by `method`."""
    curves, band = ranked.curves, enclose(ranked.curves, method)
    lower, upper = widened(band.lower, band.upper, ranked.observed, band.outside)
    expected: Floats = curves.simulated.mean(axis=1, dtype=float)
    band = replace(band, lower=lower, upper=upper)
    outcome = CheckOutcome(band=band, observed=ranked.observed, expected=expected, alpha=curves.alpha)
    check = ranked.statistic.judge(fit, outcome)
    if fit.is_synthetic:  # a panel can be drawn on its own, without the fit's heading
        panel = replace(check.panel, x_label=f"{check.panel.x_label} (synthetic data)")
        check = replace(check, panel=panel)
    return check


def _nothing_to_check(skipped: dict[str, str]) -> LmmresidError:
    reasons = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
    return LmmresidError(f"None of the checks can be made for this model ({reasons}).")
