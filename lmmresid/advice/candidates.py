"""The changes that are worth fitting for a failed diagnosis, by kind and the most promising first."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from lmmresid.advice import changes, transformations
from lmmresid.advice.changes import Change, Kind
from lmmresid.advice.mean_terms import centred_variable, changes_for
from lmmresid.advice.normality import error_pattern, most_set_aside
from lmmresid.advice.wider_extensions import WiderExtensions
from lmmresid.core import limits
from lmmresid.core.backticks import unquoted
from lmmresid.core.structures import Grouping
from lmmresid.design import Shift
from lmmresid.design.schedule import holds_time
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.diagnostics.checks.omissions import MissingFixed, MissingRandom, Omission, UnequalVariance
from lmmresid.diagnostics.data.field import find_field
from lmmresid.diagnostics.data.table_columns import clusters
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.extensions import Extension
from lmmresid.diagnostics.statistic import NotApplicable, worst_first
from lmmresid.errors import LmmresidError, listing
from lmmresid.formula.syntax import quoted_label
from lmmresid.model import FitRecord, labels

# A candidate is offered only if its fit lowers BIC. So most of these limits trade the chance of missing a
# helpful change against the time spent on fits, and are judgements.
_MOST_FITTED_OF_A_KIND = 4
_LEAST_SCORE = 1.0  # a normal score; lenient, as it is rough, yet chance exceeds it only one time in six
_SUSPECT = 0.2  # a check's p-value; well above alpha, since one fault can hide another
_MOST_COLUMNS = 200  # that a fixed term may add; more are slow to fit, and of no use to a reader
_FEWEST_ROWS_PER_VARIANCE = 4  # on average; a variance of fewer can collapse to zero
_LEAST_VARIANCE = 1e-4  # of studentized residuals, so that a level whose rows tie has a logarithm
_MOST_SEPARATE = 3  # levels with a variance of their own; more are no longer exceptions
_TIMES_AS_NOISY = (
    2  # as expected, in sd; a level that stands out by less is one end of a range, and no exception
)
_FEWEST_ROWS_TO_SEPARATE = 6  # per level; a variance of fewer only hides an outlier
_MOST_FREE_VISITS = 8  # for us(), which then has 28 correlations
_FEWEST_SUBJECTS_PER_VISIT = 3  # for us(), whose estimate is singular with fewer subjects than visits
# A dense R is quick to build if each block has few rows, or all blocks together have few cells.
_MOST_ROWS_IN_SMALL_BLOCK = 50
_MOST_DENSE_CELLS = 1_000_000
_FEWEST_LEVELS_FOR_AN_OUTLIER = 8  # among fewer, one far level cannot be told from a large variance
# Of a step. ar1 is written with these steps and needs whole lags, so only rounding error is let pass. The
# check of autocorrelation, which only pairs rows, is content with nearly whole steps.
_EXACTLY_WHOLE_STEPS = 1e-10
_SERIAL = ("autocorrelation", "visit_covariance")


def _suspects(result: DiagnosisRecord, *names: str) -> list[CheckRecord]:
    """Return those of the named checks that fail, or come near it."""
    return [check for check in result.checks_named(*names) if check.p_value <= _SUSPECT]


def _promising(
    result: DiagnosisRecord, omission: type[Omission], offered: Iterable[Extension]
) -> list[Extension]:
    """Return the extensions that the check marked, and then the others with a high score, best first.

    They are scored here, since the advice has more of them than the check, which need not have been made.
    """
    try:
        scores = omission(result.fit, offered).scores(result.fit)
    except NotApplicable:
        return []
    marked = [term for check in result.checks_named(omission.name) for term in check.outside]
    promising = [one for one, score in scores.items() if one.term in marked or score > _LEAST_SCORE]
    return sorted(promising, key=lambda one: (one.term not in marked, -scores[one]))


def _extensions(result: DiagnosisRecord) -> WiderExtensions:
    return WiderExtensions(result.fit, result.timeline)


def _cost_of_picking(among: int) -> float:
    """Return what is added to BIC for singling out one of so many: chance alone gains about 2 log m."""
    return float(2 * np.log(among))


def _transforms(result: DiagnosisRecord) -> Iterator[Change]:
    return transformations.transforms(
        result.fit,
        step_given=result.options.get("rounding") is not None,
        steps_on=result.rounding.lattice.scale if result.rounding else None,
    )


def _fixed(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield the most promising curves, products and group means.

    Under dropout a subject's mean of a covariate also tells how long it stayed, which BIC does not allow for.
    """
    most = min(_MOST_COLUMNS, result.fit.n_obs / 2)
    marked = [term for check in result.checks_named(MissingFixed.name) for term in check.outside]
    found: dict[Hashable, Extension] = {}
    for one in _promising(result, MissingFixed, _extensions(result).fixed()):
        is_doubtful = one.form == "group mean" and result.dropout and one.term not in marked
        if one.codes.max() < most and not is_doubtful:
            found.setdefault(one.parts if one.form == "curve" else one, one)
    for one in list(found.values())[:_MOST_FITTED_OF_A_KIND]:
        with suppress(LmmresidError):
            yield from changes_for(result.fit, one)


def _random(result: DiagnosisRecord) -> Iterator[Change]:
    return itertools.islice(suspected_random_terms(result), _MOST_FITTED_OF_A_KIND)


def suspected_random_terms(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield all promising random slopes and intercepts, the most promising first."""
    if result.fit.spec.effects_as_fixed:
        return
    for one in _promising(result, MissingRandom, _extensions(result).random()):
        if one.writable and one.slope and one.group:
            yield changes.slope(one.slope, one.group.written, centred_variable(result.fit, one.parts[0]))
        elif one.writable:
            yield changes.random(one.term, is_unchecked=not one.cells)


def _variances(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield variances by a column, along the mean, and for the levels that stand out."""
    fit = result.fit
    found = {
        one.term if one.writable else f"ident({one.column})": unquoted(one.column)
        for one in _promising(result, UnequalVariance, _extensions(result).variance())
        if fit.n_obs >= _FEWEST_ROWS_PER_VARIANCE * (one.codes.max() + 1)
    }
    for term, column in list(found.items())[:_MOST_FITTED_OF_A_KIND]:
        yield changes.variance(
            term, (f"group_spread[{column}]", "unequal_variance", "variance_trend"), about=column
        )
    yield from _variances_by_group(fit)
    follows_mean = any(part.of_mean for part in fit.design.variance)
    if _suspects(result, "variance_trend") and not follows_mean:
        form = "power" if (fit.batch.fitted_conditional > 0).all() else "exp"
        yield changes.variance(f"{form}(fitted())", ("variance_trend", "unequal_variance"), about="the mean")
    for check in result.failed("group_spread"):
        yield from _separate_variances(fit, check)


def _variances_by_group(fit: FitRecord) -> Iterator[Change]:
    """Yield a variance for each level of a grouping factor that has the rows for it.

    Such a fit is slow, so Bartlett's statistic of the residuals must first promise half of what BIC charges.
    """
    squares = fit.batch.studentized_conditional[fit.usable_rows, 0] ** 2
    for group in clusters(fit.design):
        codes = group.codes[fit.usable_rows]
        counts = np.bincount(codes, minlength=len(group))
        has_rows = counts.min() >= 2 and counts.mean() >= _FEWEST_ROWS_PER_VARIANCE
        if has_rows and len(group) < limits.COVARIANCE_PARAMETERS - fit.n_covariance_parameters:
            variances = (np.bincount(codes, squares) / counts).clip(min=_LEAST_VARIANCE)
            if counts @ np.log(squares.mean() / variances) > (len(group) - 1) * np.log(fit.n_obs) / 2:
                shown_by = (f"group_spread[{group.name}]", "unequal_variance", "variance_trend")
                yield changes.variance(
                    f"ident({group.written})", shown_by, about=group.name, is_by_group=True
                )


def _separate_variances(fit: FitRecord, check: CheckRecord) -> Iterator[Change]:
    """Yield a variance of its own for the noisiest level of a failed group_spread, and for the worst few.

    Levels that are separate already stay so.
    """
    group, points = check.group, check.panel.points
    assert group is not None
    if fit.n_obs < _FEWEST_ROWS_TO_SEPARATE * len(group):
        return
    noisy = points.outside & (points.y > _TIMES_AS_NOISY)
    worst = worst_first(points.labels, points.y, noisy)
    own = [part for part in fit.design.variance if part.factor and part.factor.name == group.name]
    already = [level for part in own for level in np.atleast_1d(part.options.get("separate", [])).tolist()]
    room = max(_MOST_SEPARATE - len(already), 0)
    for count in sorted({min(1, len(worst), room), min(len(worst), room)} - {0}):
        listed = ", ".join(map(quoted_label, dict.fromkeys(map(str, [*already, *worst[:count]]))))
        term = f"ident({group.written}, separate=[{listed}])"
        yield changes.variance(
            term, (check.name,), about=group.name, charge=count * _cost_of_picking(len(group))
        )


def _correlations(result: DiagnosisRecord) -> Iterator[Change]:
    yield from _in_space(result)
    yield from _in_time(result)


def _in_space(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield a separable correlation for a grid, and correlations by distance for a small field."""
    fit = result.fit
    for check in _suspects(result, "spatial_correlation"):
        field = find_field(fit, check.argument)
        assert field is not None
        within = _within(field.group)
        if field.places.shape[1] == 2 and field.is_grid:
            kind = "car1" if (field.places % 1).any() else "ar1"
            yield changes.correlation(
                " * ".join(f"{kind}({one})" for one in field.names) + within, (check.name,)
            )
        if _is_small(field.group):
            for kind in ("exp", "gauss"):
                yield changes.correlation(
                    f"{kind}({' + '.join(field.names)}{within}, nugget=True)", (check.name,)
                )


def _in_time(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield serial correlations, richer ones if the model has one, and a free one for few visits."""
    fit, time = result.fit, result.timeline
    if time is None or not _suspects(result, *_SERIAL):
        return
    within = _within(time.group)
    lags, kinds = _serial_kinds(result, time)
    terms = [f"{kind}({lags}{within})" for kind in kinds]
    present = fit.correlation
    if present and not present.is_constant and _is_small(time.group):
        terms += [f"exp({time.name}{within}, nugget=True)"]
        terms += [f"arma({lags}{within}, p={p}, q={q})" for p, q in ((1, 1), (2, 0)) if "ar1" in kinds]
    yield from (changes.correlation(term, _SERIAL) for term in terms)
    if len(time.visits) <= min(_MOST_FREE_VISITS, len(time.group) / _FEWEST_SUBJECTS_PER_VISIT):
        own = [term.group for term in fit.design.terms if term.group.same_as(time.group)]
        replaces = own[0].written if own else ""
        yield changes.correlation(
            f"us({time.name}{within})", _SERIAL[::-1], replaces=replaces, variance=f"ident({time.name})"
        )


def _serial_kinds(result: DiagnosisRecord, time: Timeline) -> tuple[str, list[str]]:
    """Return how to write the time in a serial correlation, and which of ar1 and car1 suit its gaps."""
    data, column = result.fit.data, unquoted(time.name)
    is_regular = time.has_whole_steps(_EXACTLY_WHOLE_STEPS)
    if column in data.columns and holds_time(data, column):
        return time.name, ["ar1"] if is_regular else ["ar1", "car1"]  # ar1 finds the schedule itself
    alternates = any(one.observed[0] < one.expected[0] for one in result.checks_named("autocorrelation"))
    if is_regular and alternates and time.step != 1:
        return f"{time.name} / {time.step:.12g}", ["ar1"]  # a negative φ needs odd lags
    return time.name, ["ar1" if is_regular and not (time.gaps % 1).any() else "car1"]


def _within(group: Grouping) -> str:
    """Return the part of a correlation's call that names its groups, or nothing for the whole table."""
    return f" | {group.written}" if len(group) > 1 else ""


def _is_small(group: Grouping) -> bool:
    """Whether a dense block of R for each level is quick to build."""
    sizes = np.bincount(group.codes)
    return bool(
        sizes.max() <= _MOST_ROWS_IN_SMALL_BLOCK or (sizes.astype(float) ** 2).sum() <= _MOST_DENSE_CELLS
    )


def _outliers(result: DiagnosisRecord) -> Iterator[Change]:
    yield from _outlying_rows(result)
    yield from _outlying_levels(result)


def _outlying_rows(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield less weight for the outlying rows, and for the worse half of them."""
    fit = result.fit
    room = most_set_aside(fit.n_obs) - sum(shift.factor is None for shift in fit.spec.shifts)
    worst = fit.design.rows[error_pattern(result).outliers]
    rows = [Shift((int(at),), str(fit.data.index[at])) for at in worst[: max(room, 0)]]
    # BIC has already charged log n, half the cost of picking, for a variance that rests on the row alone.
    charge = _cost_of_picking(fit.n_obs) / 2
    # Under correlated errors an outlier pushes out its neighbours, so fewer may do better.
    for count in sorted({len(rows), (len(rows) + 1) // 2} - {0}, reverse=True):
        name = f"{'row' if count == 1 else 'rows'} {listing(fit.data.index[worst[:count]], 5)}"
        yield changes.outlier(name, rows[:count], ("conditional_interval",), charge=count * charge)


def _outlying_levels(result: DiagnosisRecord) -> Iterator[Change]:
    """Yield less weight for the most extreme level of each factor whose intercepts are suspect."""
    fit = result.fit
    for index in fit.design.effect_terms:
        term = fit.design.terms[index]
        group = term.group
        plots = (f"random_qq[Intercept|{group.name}]", "marginal_qq")
        taken = sum(shift.factor == group.name for shift in fit.spec.shifts)
        if len(group) < _FEWEST_LEVELS_FOR_AN_OUTLIER or taken >= most_set_aside(len(group)):
            continue
        if "Intercept" in term.effects and _suspects(result, *plots):
            effects = fit.batch.studentized_effects(index)[term.effects.index("Intercept"), :, 0]
            level = group.levels[int(np.abs(np.nan_to_num(effects)).argmax())]
            found = labels.shifts(fit.data, fit.design, (), {group.name: [level]})
            yield changes.outlier(
                found[0].name, found, (*plots, "shape"), charge=_cost_of_picking(len(group))
            )


_CANDIDATES: dict[Kind, Callable[[DiagnosisRecord], Iterator[Change]]] = {
    "transform": _transforms,
    "fixed": _fixed,
    "random": _random,
    "variance": _variances,
    "correlation": _correlations,
    "outlier": _outliers,
}


def candidates_of_kind(result: DiagnosisRecord, kind: Kind) -> Iterator[Change]:
    """Yield the candidates of one kind, up to the first that is refused."""
    with suppress(LmmresidError):  # a column that the model can use may not serve another purpose
        yield from _CANDIDATES[kind](result)
