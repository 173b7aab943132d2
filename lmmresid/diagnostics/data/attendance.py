"""Which subjects left early or skipped a visit, read from the times of the rows that were fitted."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.cache import cached
from lmmresid.core.stacks import summing_matrix
from lmmresid.core.structures import Grouping, crossed_codes
from lmmresid.diagnostics.data import evidence
from lmmresid.diagnostics.data.table_columns import clusters
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.formula.syntax import names_in
from lmmresid.model import FitRecord

_FEWEST_SUBJECTS = 5  # fewer series are more likely runs or fields, and say nothing of why one ends
_NEARLY_COMPLETE = 0.05  # a series that lacks less than this share of the study has not left early
# The study's end is the time that the latest twentieth of the subjects reach, so that one who stayed on does
# not make leavers of all the others.
_END_QUANTILE = 0.95
_SHARE_TOGETHER = 0.8  # of the series that end early; among two eyes that leave apart it would be about half
_SHARE_AS_PLANNED = 0.5  # where so many subjects have the most visits, that number was the plan
_MOST_VISITS = 12  # with more, the times are put into periods
_PERIODS = 6  # each needs a few leavers, and a column of the report's table
_MOST_ARMS = 6  # a factor with more levels is more likely a site


@dataclass(frozen=True, eq=False)
class Attendance:
    """For each visit of a subject: whether the study went on after it (`at_risk`), and if it then `leaves`.

    `time` has these visits as its rows, and `means` (visits, n) averages the design's rows in each, such as
    two eyes. `clock` is the time, counted from each subject's entry if they enter at times of their own.
    `arm` is a small factor of the model that is constant within subjects.
    """

    time: Timeline
    means: sparse.csr_array
    subject_of_row: Grouping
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
        """For each visit, its subject's one before. A first visit has itself."""
        order = self.time.order
        previous = np.arange(len(order))
        previous[order[1:][self.time.same_subject]] = order[:-1][self.time.same_subject]
        return previous

    @cached
    def first(self) -> Ints:
        """For each visit, its subject's first."""
        starts = self.time.order[np.append(True, ~self.time.same_subject)]
        return np.asarray(starts[self.subjects.codes])

    @cached
    def skips(self) -> Bools:
        """For each visit, whether its subject misses the next one of the schedule, and comes back."""
        skips = np.zeros(len(self.clock), dtype=bool)
        if self.is_scheduled:
            visit = self.time.visits.codes
            skips[self.previous[visit > visit[self.previous] + 1]] = True
        return skips

    @property
    def near_end(self) -> Bools:
        """For each visit at irregular times, whether the study may have ended before the next one was due."""
        if self.is_scheduled:
            return np.zeros(len(self.clock), dtype=bool)
        return np.asarray(self.clock > self.clock[self.at_risk].max() - np.median(self.time.gaps))

    @cached
    def periods(self) -> Ints:
        """For each visit, its place in the schedule, or among many times its stretch of the study."""
        times, visits = np.unique(self.clock, return_inverse=True)
        if len(times) <= _MOST_VISITS:
            return visits
        edges = np.quantile(self.clock[self.leaves], np.arange(1, _PERIODS) / _PERIODS)
        return np.where(self.near_end, _PERIODS, np.searchsorted(edges, self.clock))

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


def find_attendance(fit: FitRecord, series: Timeline | None) -> Attendance | None:
    """Return who left when, or None if nobody left early.

    A subject is complete if it reaches the end of its arm's study, stays as long as others do after entry,
    or has all the visits that were planned.
    """
    if series is None or len(series.group) < _FEWEST_SUBJECTS or not len(series.gaps):
        return None
    subjects = _who_leaves(fit, series)
    visit_of_row = crossed_codes(subjects.codes, series.visits.codes)
    rows = np.unique(visit_of_row, return_index=True)[1]
    time = replace(series, values=series.values[rows], group=replace(subjects, codes=subjects.codes[rows]))
    arms = [one for one in fit.design.factors if 1 < len(one) <= _MOST_ARMS and subjects.is_within(one)]
    arm = max(arms, key=lambda one: _has_own_course(fit, one, series), default=None)
    arm = arm and replace(arm, codes=arm.codes[rows])

    own = time.group.codes
    entry, last = _extreme(np.minimum, time), _extreme(np.maximum, time)
    is_scheduled = evidence.is_schedule(time.values, time.group)
    elapsed, spans = time.values - entry[own], last - entry
    slack = max(_NEARLY_COMPLETE * _end_of(spans), (time.step if is_scheduled else np.median(time.gaps)) / 2)
    at_risk = np.zeros(len(rows), dtype=bool)
    for members in [arm.codes == code for code in range(len(arm))] if arm else [~at_risk]:
        fellows = np.unique(own[members])
        at_risk |= (
            members
            & (time.values < _end_of(last[fellows]) - slack)
            & (elapsed < _end_of(spans[fellows]) - slack)
        )
    is_last = time.values == last[own]
    at_risk &= ~(is_last & (_latest_dropped(fit, series, subjects) > last)[own])  # that visit was attended
    at_risk &= ~(is_last & _has_planned_visits(own)[own])
    if not (at_risk & is_last).any():
        return None
    shares_clock = is_scheduled or evidence.has_common_start(time.values, time.group)
    return Attendance(
        time=time,
        means=summing_matrix(visit_of_row, len(rows), 1 / np.bincount(visit_of_row)[visit_of_row]),
        subject_of_row=subjects,
        clock=time.values if shares_clock else elapsed,
        counts_from_entry=not shares_clock,
        is_scheduled=is_scheduled,
        at_risk=at_risk,
        leaves=at_risk & is_last,
        arm=arm,
    )


def _has_planned_visits(subject_of_visit: Ints) -> Bools:
    """Return which subjects have the full number of visits, or none where no number looks planned."""
    counts = np.bincount(subject_of_visit)
    has_most: Bools = counts == counts.max()
    return has_most & bool(has_most.mean() >= _SHARE_AS_PLANNED)


def _end_of(times: Floats) -> float:
    return float(np.quantile(times, _END_QUANTILE, method="lower"))


def _who_leaves(fit: FitRecord, series: Timeline) -> Grouping:
    """Return the coarsest factor whose series end together, as a patient's two eyes do."""
    last = _extreme(np.maximum, series)
    is_early = last < _end_of(last)
    for group in sorted(clusters(fit.design), key=len):
        parents = series.group.parents_in(group)
        if parents is not None and _FEWEST_SUBJECTS <= len(group) < len(series.group) and is_early.any():
            latest = np.full(len(group), -np.inf)
            np.maximum.at(latest, parents, last)
            if np.mean((last == latest[parents])[is_early]) >= _SHARE_TOGETHER:
                return group
    return series.group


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
    for group in clusters(design) if empty else ():
        if len(set(_subjects_at(fit, group, empty)) - {-1}) >= _FEWEST_SUBJECTS:
            return True
    return False


def _latest_dropped(fit: FitRecord, series: Timeline, subjects: Grouping) -> Floats:
    """Return for each subject the latest time of a row that the user dropped. An unknown one is late."""
    latest = np.full(len(subjects) + 1, -np.inf)  # the last entry takes subjects that are not in the fit
    if dropped := list(fit.spec.dropped):
        codes = _table_codes(fit, series.name)
        times = np.full(codes.max() + 1, np.inf)
        if series.name != "1":
            times[codes[fit.design.rows]] = series.values
        np.maximum.at(latest, _subjects_at(fit, subjects, dropped), times[codes[dropped]])
    return latest[:-1]


def _subjects_at(fit: FitRecord, subjects: Grouping, positions: list[int]) -> Ints:
    """Return the level of each of these positions of the table, or -1 for one that is not in the fit."""
    codes = _table_codes(fit, subjects.written or "1")
    levels = np.full(codes.max() + 1, -1)
    levels[codes[fit.design.rows]] = subjects.codes
    return np.asarray(levels[codes[positions]])


def _table_codes(fit: FitRecord, written: str) -> Ints:
    """Return for every row of the table a code for its values in the columns that an expression uses."""
    columns = [fit.data[one] for one in fit.data.columns if str(one) in names_in(written)]
    if not columns:
        return np.arange(len(fit.data))
    return np.asarray(fit.data.groupby(columns, observed=True, dropna=False, sort=False).ngroup())
