"""The table of checks, and which of them a call asks for."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from lmmresid.core.arguments import one_or_several
from lmmresid.diagnostics.checks import (
    correlation,
    custom,
    interval,
    linearity,
    lines,
    omissions,
    qq,
    shape,
    spread,
    trend,
)
from lmmresid.diagnostics.data.field import Field
from lmmresid.diagnostics.data.timeline import Timeline, find_timeline
from lmmresid.diagnostics.extensions import Extensions
from lmmresid.diagnostics.statistic import CheckStatistic, NotApplicable, Request
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.model import FitRecord

Wanted = str | Callable[..., Any]  # an entry of `checks=`: a name, or a function of the user's
_Statistics = Callable[[Request], Iterator[CheckStatistic]]


@dataclass(frozen=True)
class Family:
    """What one name in `checks=` stands for.

    `statistics` yields one statistic, or one for each effect or factor, or raises NotApplicable.
    """

    statistics: _Statistics
    _: KW_ONLY
    default: bool = False  # it is in the default set
    of_structure: bool = False  # it judges the mean or the covariance, and not the distribution
    takes_argument: bool = False  # in brackets, as in linearity[age]
    uses_time: bool = False  # it reads `request.timeline` or `request.extensions`
    steps_aside: bool = False  # where it does not apply, it is listed as skipped only if it was named


# The default checks are made and shown in this order.
FAMILIES: dict[str, Family] = {
    "conditional_qq": Family(qq.conditional, default=True),
    "conditional_interval": Family(interval.statistics, default=True),
    "variance_trend": Family(trend.statistics, default=True, of_structure=True, takes_argument=True),
    "marginal_qq": Family(qq.marginal, default=True),
    "fixed_qq": Family(qq.fixed, default=True),
    "random_qq": Family(qq.random, default=True, takes_argument=True),
    "group_spread": Family(spread.statistics, default=True, of_structure=True, takes_argument=True),
    "linearity": Family(
        linearity.statistics, default=True, of_structure=True, takes_argument=True, steps_aside=True
    ),
    "autocorrelation": Family(correlation.in_time, default=True, of_structure=True, uses_time=True),
    "visit_covariance": Family(
        correlation.between_visits, default=True, of_structure=True, uses_time=True, steps_aside=True
    ),
    "spatial_correlation": Family(correlation.in_space, default=True, of_structure=True, takes_argument=True),
    "missing_fixed": Family(
        omissions.fixed, default=True, of_structure=True, uses_time=True, steps_aside=True
    ),
    "missing_random": Family(
        omissions.random, default=True, of_structure=True, uses_time=True, steps_aside=True
    ),
    "unequal_variance": Family(
        omissions.variance, default=True, of_structure=True, uses_time=True, steps_aside=True
    ),
    "shape": Family(shape.statistics, default=True),
    "deletion_qq": Family(qq.deletion),
    "standardized_random_qq": Family(partial(qq.random, standardized=True), takes_argument=True),
    "random_part_qq": Family(qq.random_part),
    "random_lines": Family(lines.statistics, takes_argument=True),
    "conditional_half_normal": Family(partial(qq.conditional, half=True)),
    "marginal_half_normal": Family(partial(qq.marginal, half=True)),
    "fixed_half_normal": Family(partial(qq.fixed, half=True)),
    "random_half_normal": Family(partial(qq.random, half=True), takes_argument=True),
    "random_part_half_normal": Family(partial(qq.random_part, half=True)),
}

# The version of a size study's checkpoint says by which rules it counts. Under 1 and 2, missing_fixed has no
# group means.
LATEST_RULES = 3

# A size study that lmmresid 0.1 began goes on with that version's default set, and with its statistics
# where they have changed since. A new check belongs in neither.
_DEFAULT_OF_0_1 = (
    "conditional_qq",
    "conditional_interval",
    "variance_trend",
    "marginal_qq",
    "fixed_qq",
    "random_qq",
    "group_spread",
    "linearity",
    "autocorrelation",
)
_STATISTICS_OF_0_1: dict[str, _Statistics] = {
    "conditional_interval": partial(interval.statistics, deletion=False),
    "variance_trend": trend.whole_line,
    "fixed_qq": partial(qq.fixed, refuse_one_df=False),
    "fixed_half_normal": partial(qq.fixed, half=True, refuse_one_df=False),
    "autocorrelation": correlation.in_time_of_0_1,
}


@dataclass(frozen=True, eq=False)
class Selection:
    """The statistics by name, the reason for each check that cannot be made, and the time that they use."""

    statistics: dict[str, CheckStatistic]
    skipped: dict[str, str]
    timeline: Timeline | None

    @property
    def field(self) -> Field | None:
        """The coordinates that the spatial check uses, if it is made."""
        spatial = self.statistics.get(correlation.SpatialCorrelation.name)
        return spatial.field if isinstance(spatial, correlation.SpatialCorrelation) else None

    @property
    def notes(self) -> list[str]:
        """The guesses that the reader must be told of. That of the time has its own line."""
        if self.field is None or not self.field.is_guess:
            return []
        return [f"The columns {self.field} were taken for coordinates."]


def select(
    fit: FitRecord,
    checks: Wanted | Iterable[Wanted] | None,
    time: str | bool | None,
    *,
    rules: int = LATEST_RULES,
    only_structure: bool = False,
) -> Selection:
    """Return the statistics of the checks. With earlier `rules`, as they were then chosen and made."""
    first_rules = rules == 1
    entries = listed(checks)
    timeline = None
    if any(map(_uses_time, entries)):
        timeline = find_timeline(fit, time, search=not first_rules)
    elif time is not None:
        find_timeline(fit, time)  # a wrong time is refused even where no check would use it
    extensions = Extensions(fit, timeline, with_group_means=rules >= 3)
    default = _DEFAULT_OF_0_1 if first_rules else default_checks()
    replaced = _STATISTICS_OF_0_1 if first_rules else {}

    statistics: dict[str, CheckStatistic] = {}
    skipped: dict[str, str] = {}
    for wanted in entries:
        if callable(wanted):
            own = custom.OwnStatistic(fit, wanted, taken=[*FAMILIES, *statistics])
            statistics[own.name] = own
            continue
        by_default = wanted == "default"
        for text in default if by_default else [wanted]:
            name, argument = family_and_argument(text)
            family = FAMILIES.get(name)
            if family is None or (argument and not family.takes_argument):
                raise unknown_name("check", text, [*FAMILIES, "default"])
            if only_structure and not family.of_structure:
                continue
            request = Request(
                fit=fit,
                family=name,
                argument=argument,
                by_default=by_default,
                time=time,
                timeline=timeline,
                extensions=extensions,
            )
            try:
                statistics |= _make_statistics(replaced.get(name, family.statistics), request)
            except NotApplicable as reason:
                if not (by_default and family.steps_aside):
                    skipped[text] = str(reason)
    if not (statistics or skipped or only_structure):
        raise LmmresidError("checks is empty. Name at least one, or leave it out for the default set.")
    skipped = {name: reason for name, reason in skipped.items() if name not in statistics}
    return Selection(statistics, skipped, timeline)


def default_checks() -> list[str]:
    """Return the names that "default" stands for."""
    return [name for name, family in FAMILIES.items() if family.default]


def listed(checks: Wanted | Iterable[Wanted] | None) -> list[Wanted]:
    """Return the entries of the option `checks=`."""
    return ["default"] if checks is None else one_or_several(checks)


def family_and_argument(text: object) -> tuple[str, str | None]:
    """Return the two parts of an entry such as "linearity[age]". Any other text comes back whole."""
    stripped = str(text).strip()
    match = re.fullmatch(r"(\w+)\[(.+)\]", stripped)
    return (match[1], match[2]) if match else (stripped, None)


def is_built_in(name: str) -> bool:
    """Whether an entry of `checks=` names lmmresid's own checks, and not a function of the user's."""
    family, _ = family_and_argument(name)
    return family == "default" or family in FAMILIES


def _uses_time(wanted: Wanted) -> bool:
    name, _ = family_and_argument(wanted)
    return name == "default" or (name in FAMILIES and FAMILIES[name].uses_time)


def _make_statistics(make: _Statistics, request: Request) -> dict[str, CheckStatistic]:
    """Return a family's statistics by name, each marked with what asked for it."""
    statistics = {}
    for statistic in make(request):
        statistic.family = request.family
        statistic.argument = request.argument
        statistic.of_structure = FAMILIES[request.family].of_structure
        statistics[statistic.name] = statistic
    return statistics
