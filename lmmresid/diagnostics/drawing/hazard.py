"""The chance of leaving, or of skipping a visit, as a logistic function of the responses seen so far."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.diagnostics.data.attendance import Attendance
from lmmresid.model import FitRecord

# Each coefficient, per standard deviation, has a normal prior this wide. It keeps the fit finite where a rule
# such as "leave above 8" separates the rows, yet allows a hazard that is nearly such a step.
_PRIOR_SD = 4.0
_MOST_STEPS, _CONVERGED = 50, 1e-6  # of Newton's method, which usually needs under ten
# Falls in deviance. A reason is clear at the 1% point of chi-squared, since several are tried. The first must
# be: a hazard fitted to chance would copy the data's quirks into the replicates, and hide faults. Further
# ones need only AIC's 2, since leaving out a real one raises false alarms.
_WORTH_KEEPING, _CLEAR = 2.0, 6.63


@dataclass(frozen=True, eq=False)
class _Reason:
    """A number (`terms` @ y + `shift`) for each visit at risk, on which or on whose square leaving may rest.

    The `words` say when leaving is likelier: with a negative coefficient, and with a positive one.
    """

    terms: sparse.csr_array
    shift: Floats
    words: tuple[str, str]
    squared: bool = False

    def of(self, y: Floats) -> Floats:
        """Return the values (visits, B) for responses (n, B)."""
        values = self.terms @ y + self.shift
        return np.asarray(values**2 if self.squared else values)


@dataclass(frozen=True, eq=False)
class Hazard:
    """A fitted hazard for the visits at risk, which are of these `subjects`.

    `depends_on` says in words when the event was likelier. The log odds are `_linear` of the responses, plus
    each coefficient in `_curved` times its reason.
    """

    subjects: Ints
    depends_on: tuple[str, ...]
    _happened: Bools
    _linear: _Reason
    _curved: tuple[tuple[float, _Reason], ...]

    def surprise(self, y: Floats) -> Floats:
        """Return minus the log chance (visits, B) of what happened after each, had the responses been y."""
        log_odds = self._linear.of(y)
        for coefficient, reason in self._curved:
            log_odds += coefficient * reason.of(y)
        against = np.multiply(log_odds, np.where(self._happened, -1, 1)[:, None], dtype=np.float32)
        # In single precision this takes a fifth of the time of logaddexp. The bound keeps it finite.
        return np.log1p(np.exp(against.clip(max=80, out=against), out=against), out=against)


def fit_hazard(fit: FitRecord, attendance: Attendance, at_risk: Bools, event: Bools) -> Hazard | None:
    """Return the hazard of an event after the visits at risk, or None if it ignores the responses.

    It always has the period, the arm and the fitted mean. The reasons are added one at a time, best first.
    """
    rows = np.flatnonzero(at_risk)
    happened, y = event[rows], fit.design.y[:, None]
    if happened.all() or not happened.any():
        return None
    given = _circumstances(fit, attendance, rows)
    unused = {reason: reason.of(y) for reason in _reasons(fit, attendance, rows)}
    chosen: list[tuple[_Reason, float]] = []
    columns = given
    coefficients, deviance = _logistic(columns, happened)
    while unused:
        fits = {one: _logistic(np.hstack([columns, values]), happened) for one, values in unused.items()}
        best = min(fits, key=lambda one: fits[one][1])
        gain = deviance - fits[best][1]
        if gain < (_WORTH_KEEPING if chosen else _CLEAR):
            break
        chosen.append((best, gain))
        columns = np.hstack([columns, unused.pop(best)])
        coefficients, deviance = fits[best]
    if not chosen:
        return None
    base, slopes = given @ coefficients[: given.shape[1]], coefficients[given.shape[1] :]
    weighted = [(float(slope), reason) for slope, (reason, _) in zip(slopes, chosen, strict=True)]
    # A square that comes later only bends a hazard that rises one way.
    told = [
        reason.words[int(slope > 0)]
        for at, (slope, (reason, gain)) in enumerate(zip(slopes, chosen, strict=True))
        if gain >= _CLEAR and not (reason.squared and at)
    ]
    straight = [(slope, reason) for slope, reason in weighted if not reason.squared]
    linear = _Reason(
        terms=sum((slope * one.terms for slope, one in straight), sparse.csr_array((len(rows), fit.n_obs))),
        shift=base[:, None] + sum(slope * one.shift for slope, one in straight),
        words=("", ""),
    )
    curved = tuple((slope, reason) for slope, reason in weighted if reason.squared)
    return Hazard(attendance.subjects.codes[rows], tuple(told), happened, linear, curved)


def _circumstances(fit: FitRecord, attendance: Attendance, rows: Ints) -> Floats:
    """Return the columns that all replicates share: an intercept, the periods, the arms and the mean.

    Without them, a hazard that differs by arm or rises with time would be put down to the responses.
    """
    factors = [attendance.periods, *([attendance.arm.codes] if attendance.arm else [])]
    numbers = [attendance.means @ fit.batch.fitted_marginal[:, 0], attendance.time.values]
    columns = [np.ones((len(rows), 1)), *(codes[rows, None] == np.unique(codes[rows]) for codes in factors)]
    columns += [
        ((x[rows] - x[rows].mean()) / x.std())[:, None] for x in numbers if np.ptp(x) > 1e-9 * np.abs(x).max()
    ]
    return np.hstack(columns)


def _reasons(fit: FitRecord, attendance: Attendance, rows: Ints) -> Iterator[_Reason]:
    """Yield what leaving may depend on, each with mean zero and variance one in the data."""
    value, previous, first = (
        attendance.means[at] for at in (rows, attendance.previous[rows], attendance.first[rows])
    )
    forms = [
        (value, ("after a low value", "after a high value"), False),
        (value - previous, ("after a fall", "after a rise"), False),
        (previous, ("after low earlier values", "after high earlier values"), False),
        (first, ("after a low first value", "after a high first value"), False),
        (value - first, ("after a fall from the start", "after a rise from the start"), False),
        (value, ("after a middling value", "after an extreme value"), True),
        (value - previous, ("after a small change", "after a large change"), True),
    ]
    for terms, words, squared in forms:
        seen = terms @ fit.design.y
        if not np.ptp(seen):
            continue
        reason = _Reason(
            terms / seen.std(), np.full((len(rows), 1), -seen.mean() / seen.std()), words, squared
        )
        yield reason
        if terms is value and not squared:
            yield from (
                _confined(reason, own[rows], where) for where, own in _subsets(attendance) if own[rows].any()
            )


def _subsets(attendance: Attendance) -> Iterator[tuple[str, Bools]]:
    """Yield the visits among which the last value may act otherwise, each with the words for them."""
    if attendance.arm:
        for code, name in enumerate(attendance.arm.levels):
            yield f"in {attendance.arm.name} {name}", attendance.arm.codes == code
    if attendance.near_end.any():  # there the series end for the most part because the study does
        yield "before the study's end", ~attendance.near_end


def _confined(reason: _Reason, own: Bools, where: str) -> _Reason:
    """Return the reason as it acts in some of the visits alone."""
    low, high = (f"{words} {where}" for words in reason.words)
    return _Reason(
        sparse.csr_array(reason.terms.multiply(own[:, None])), reason.shift * own[:, None], (low, high)
    )


def _logistic(X: Floats, happened: Bools) -> tuple[Floats, float]:
    """Return the coefficients of a penalized logistic regression, and its deviance with the penalty."""
    signs = np.where(happened, -1, 1)

    def deviance_at(beta: Floats) -> float:
        return float(2 * np.logaddexp(0, signs * (X @ beta)).sum() + beta @ beta / _PRIOR_SD**2)

    beta = np.zeros(X.shape[1])
    deviance = deviance_at(beta)
    for _ in range(_MOST_STEPS):
        chance = special.expit(X @ beta)
        curvature = (X.T * (chance * (1 - chance))) @ X + np.eye(len(beta)) / _PRIOR_SD**2
        step = np.linalg.solve(curvature, X.T @ (happened - chance) - beta / _PRIOR_SD**2)
        while (lower := deviance_at(beta + step)) > deviance + _CONVERGED:
            step /= 2
        beta, gain, deviance = beta + step, deviance - lower, lower
        if gain < _CONVERGED:
            break
    return beta, deviance
