"""Which subjects left early or skipped a visit, read from the times of the rows that were fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.cache import cached
from lmmresid.core.structures import Grouping
from lmmresid.diagnostics.data import evidence
from lmmresid.diagnostics.data.table_columns import clusters
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.formula.syntax import names_in
from lmmresid.model import FitRecord

_FEWEST_SUBJECTS = 5  # fewer series are more likely runs or fields, and say nothing of why one ends
_NEARLY_COMPLETE = 0.05  # a series that lacks less than this share of the study has not left early
# Irregular series end at scattered times. The study's end is where the latest tenth of them do, so that one
# subject who stayed on does not make leavers of all the others.
_END_QUANTILE = 0.9
_MOST_VISITS = 12  # with more, the times are put into periods
_PERIODS = 6  # each needs a few leavers, and a column of the report's table
_MOST_ARMS = 6  # a factor with more levels is more likely a site


@dataclass(frozen=True, eq=False)
class Attendance:
    """For each row (n,): whether the study went on after it (`at_risk`), and if its subject then `leaves`.

    `clock` is the time, counted from each subject's entry if they enter at times of their own. `arm` is a
    small factor of the model that is constant within subjects.
    """

    time: Timeline
    clock: Floats
    counts_from_entry: bool
    is_scheduled: bool
    at_risk: Bools
    leaves: Bools
    arm: Grouping | None

    @property
    def subjects(self) -> Grouping:
        return self.time.group

    @property
    def n_left(self) -> int:
        return int(self.leaves.sum())

    @cached
    def previous(self) -> Ints:
        """For each row, its subject's row before it. A first row has itself."""
        order = self.time.order
        previous = np.arange(len(order))
        previous[order[1:][self.time.same_subject]] = order[:-1][self.time.same_subject]
        return previous

    @cached
    def first(self) -> Ints:
        """For each row, its subject's first row."""
        starts = self.time.order[np.append(True, ~self.time.same_subject)]
        return np.asarray(starts[self.subjects.codes])

    @cached
    def skips(self) -> Bools:
        """For each row, whether its subject misses the next visit of the schedule, and comes back."""
        skips = np.zeros(len(self.clock), dtype=bool)
        if self.is_scheduled:
            visit = self.time.visits.codes
            skips[self.previous[visit > visit[self.previous] + 1]] = True
        return skips

    @cached
    def periods(self) -> Ints:
        """For each row, its visit, or among many times its stretch of the study."""
        times, visits = np.unique(self.clock, return_inverse=True)
        if len(times) <= _MOST_VISITS:
            return visits
        edges = np.quantile(self.clock[self.leaves], np.arange(1, _PERIODS) / _PERIODS)
        return np.searchsorted(edges, self.clock)

    @property
    def clock_title(self) -> str:
        return self.time.title + (" since entry" if self.counts_from_entry else "")

    def remaining(self) -> pd.DataFrame:
        """Return how many subjects have not yet left, with a row for each arm and a column for each time."""
        times = np.unique(self.clock)
        names = [np.format_float_positional(one, 4, fractional=False, trim="-") for one in times]
        if self.time.labels and not self.counts_from_entry:
            names = self.time.labels
        shown = np.arange(len(times))
        if len(times) > _MOST_VISITS:
            shown = np.unique(
                np.searchsorted(times, np.linspace(times[0], self.clock[self.at_risk].max(), _PERIODS))
            )
        last_seen = np.full(len(self.subjects), np.inf)
        last_seen[self.subjects.codes[self.leaves]] = self.clock[self.leaves]
        counts = pd.DataFrame(last_seen[:, None] >= times[shown], columns=[names[at] for at in shown])
        if self.arm is None:
            return counts.sum().to_frame("all").T
        by_arm = counts.groupby(self.subjects.parents_in(self.arm)).sum()
        return by_arm.set_axis(pd.Index(self.arm.levels[by_arm.index], name=self.arm.name))


def find_attendance(fit: FitRecord, time: Timeline | None) -> Attendance | None:
    """Return who left when, or None if nobody left early.

    A subject is complete if it reaches the end of the study, or stays as long as any does after its entry.
    """
    if time is None or len(time.group) < _FEWEST_SUBJECTS or not len(time.gaps):
        return None
    subjects = time.group
    entry, last = _extreme(np.minimum, time), _extreme(np.maximum, time)
    is_scheduled = evidence.is_schedule(time.values, subjects)
    end, longest = (np.quantile(one, 1 if is_scheduled else _END_QUANTILE) for one in (last, last - entry))
    slack = max(_NEARLY_COMPLETE * longest, (time.step if is_scheduled else np.median(time.gaps)) / 2)
    elapsed = time.values - entry[subjects.codes]
    at_risk = (time.values < end - slack) & (elapsed < longest - slack)
    at_risk &= ~_shares_subject(fit, subjects, fit.spec.dropped)  # a row that the user dropped was attended
    leaves = at_risk & (time.values == last[subjects.codes])
    if not leaves.any():
        return None
    shares_clock = is_scheduled or evidence.has_common_start(time.values, subjects)
    arms = [one for one in fit.design.factors if 1 < len(one) <= _MOST_ARMS and subjects.is_within(one)]
    return Attendance(
        time=time,
        clock=time.values if shares_clock else elapsed,
        counts_from_entry=not shares_clock,
        is_scheduled=is_scheduled,
        at_risk=at_risk,
        leaves=leaves,
        arm=max(arms, key=lambda one: _has_own_course(fit, one, time), default=None),
    )


def _extreme(pick: np.ufunc, time: Timeline) -> Floats:
    """Return each subject's first or last time."""
    starts = np.flatnonzero(np.append(True, ~time.same_subject))
    return np.asarray(pick.reduceat(time.values[time.order], starts))


def _has_own_course(fit: FitRecord, factor: Grouping, time: Timeline) -> bool:
    """Whether the model gives each level a trend of its own, as it does the arms and not the sexes."""
    trend = (factor.codes == 0) * (time.values - time.values.mean()) * fit.problem.root_weights
    rest = fit.problem.without_fixed(trend[:, None])[1][:, 0]
    return bool(np.allclose(rest, 0, atol=1e-6 * np.abs(trend).max()))


def may_hide_dropout(fit: FitRecord) -> bool:
    """Whether several subjects have both empty and recorded responses. No more shows without a time."""
    design = fit.design
    empty = [at for name in design.scale.columns for at in design.missing.get(name, ())]
    partly = (np.unique(group.codes[_shares_subject(fit, group, empty)]) for group in clusters(design))
    return any(len(subjects) >= _FEWEST_SUBJECTS for subjects in partly)


def _shares_subject(fit: FitRecord, subjects: Grouping, positions: Sequence[int]) -> Bools:
    """Return for each row of the design whether its subject has one of these other rows of the table."""
    headers = [one for one in fit.data.columns if str(one) in names_in(subjects.written or "1")]
    if not (positions and headers):
        return np.zeros(fit.n_obs, dtype=bool)
    codes = (
        fit.data.groupby([fit.data[one] for one in headers], observed=True, dropna=False, sort=False)
        .ngroup()
        .to_numpy()
    )
    return np.isin(codes[fit.design.rows], codes[list(positions)])
