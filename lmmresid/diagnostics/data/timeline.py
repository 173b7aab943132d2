"""Which column is the time, and within which subjects it runs."""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.backticks import quoted, unquoted
from lmmresid.core.cache import cached
from lmmresid.core.structures import Grouping
from lmmresid.design.schedule import holds_time
from lmmresid.diagnostics.data import evidence
from lmmresid.diagnostics.data.table_columns import (
    as_written,
    clusters,
    label_columns,
    other_columns,
    positions_along,
    refuse_response,
    words_of,
)
from lmmresid.errors import LmmresidError, listing
from lmmresid.formula.roles import TIME
from lmmresid.formula.syntax import names_in, parse_formula, split
from lmmresid.model import FitRecord

# Names say where to look first, and what to pass over. The values decide.
_TIME_WORDS = re.compile(
    r"ady|a?visit(num|n)?|(time|date|day|week|month|year|hour|minute|age|period|session|occasion|wave)s?"
    r"|timepoint|datetime|timestamp|quarter|cycle|trial"
)
_SHORT_TIME_WORDS = re.compile(r"t|tp|(min|hr|wk|yr|mo)s?")  # also tonnes, minimum, heart rate, molybdenum
_WORDS_BESIDE_TIME = re.compile(r"study|actual|elapsed|obs|follow|up|since|baseline|in|of|at|no|num|[dhs]")
_SUBJECT_WORDS = re.compile(r"u?subj(ect|id)?|patient|participant|animal|person|child|id")
_LABEL_WORDS = re.compile(
    r"rep(licate)?|trt|treat(ment)?|variety|plot|site|block|sample|id|obs|row|col(umn)?|pos(ition)?|lab"
    r"|material|item|rank"
)
_VISIT_LABEL = re.compile(
    r"(visit|vis|week|wk|day|month|year|time)[\W_]*\d|\d+[\W_]*(hour|day|week|month|year)|baseline$", re.I
)
_SHORT_VISIT_LABEL = re.compile(r"v[\W_]*\d", re.I)
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d|(?<![.\d])\d{4}(?!\d| days)")  # no duration or clock time matches
_LABELS_READ = 50  # enough to tell how a column is written
_MOST_UNNAMED = 30  # a time stands near the front, and a wide table may have thousands of measurements
_FEWEST_VISITS = 2.5  # per subject, on average: with two, serial correlation is a random intercept
_FEWEST_VISITS_TO_LEAVE = 1.25  # two visits, of which the second is reached by a quarter
_FEWEST_FIXED_SUBJECTS = 5  # a fixed factor of fewer levels is more likely a treatment


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time of each row, and the subjects (`group`) within which it runs and never repeats.

    `name` is written as in a formula, and is "1" for the row order. `labels` names the distinct times in
    order, where the column holds labels and not numbers.
    """

    name: str
    values: Floats
    group: Grouping
    source: str  # "given", "model" or "found"
    labels: list[Any] | None = None

    @cached
    def order(self) -> Ints:
        """The rows, sorted by subject and then by time."""
        return np.lexsort((self.values, self.group.codes))

    @cached
    def same_subject(self) -> Bools:
        """For each row in `order` but the last, whether the next is of the same subject."""
        return np.asarray(np.diff(self.group.codes[self.order]) == 0)

    @cached
    def gaps(self) -> Floats:
        """The times between each subject's consecutive rows, in `order`."""
        return np.diff(self.values[self.order])[self.same_subject]

    @property
    def step(self) -> float:
        """The smallest gap, for which some subject must have two rows."""
        return float(self.gaps.min())

    def has_whole_steps(self, tolerance: float) -> bool:
        """Whether every gap is a whole number of steps, to within `tolerance` of a step."""
        steps = self.gaps / self.step
        return bool(np.allclose(steps, steps.round(), atol=tolerance, rtol=0))

    @cached
    def visits(self) -> Grouping:
        """The distinct times as a factor, whose levels are in order of time."""
        times, codes = np.unique(self.values, return_inverse=True)
        names = self.labels or [float(f"{time:.12g}") if time % 1 else int(time) for time in times.tolist()]
        return Grouping(self.title, codes, np.array(names, dtype=object))

    @property
    def title(self) -> str:
        return "the row order" if self.name == "1" else unquoted(self.name)

    def __str__(self) -> str:
        return self.title + (f" within {self.group.name}" if len(self.group) > 1 else "")


def find_timeline(
    fit: FitRecord, asked: str | bool | None, *, search: bool = True, short: bool = False
) -> Timeline | None:
    """Return the time that was asked for, or else that of the correlation, or else one of the table.

    With `short`, series that are too short for the checks in time count too. Subjects can leave even those.
    """
    if asked is False:
        return None
    if asked is not None:
        return _given_timeline(fit, asked)
    correlation = fit.correlation
    if correlation and (correlation.is_serial or (search and not correlation.spec.by_position)):
        spec, time = correlation.spec, correlation.spec.values[:, 0]
        if len(spec.names) == 1 and evidence.is_distinct(spec.group, time):
            return _make_timeline(
                fit, "1" if spec.by_position else spec.written[0], time, spec.group, "model"
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about columns that nobody asked to use
        return _search_table(fit, short=short) if search else None


def _given_timeline(fit: FitRecord, text: object) -> Timeline:
    """Return the time that the user named, by default within the coarsest factor where it never repeats."""
    if not isinstance(text, str):
        raise LmmresidError(
            f"time must be the name of a column, None to find one, or False, but is {text!r}."
        )
    name, *within = [text] if text in fit.data.columns else split(text, r"\|")
    if len(within) > 1 or not all([name, *within]):
        raise LmmresidError(f'time must read like "week" or "week | subject", but is {text!r}.')
    name = as_written(fit, name)
    time = fit.covariate(name, TIME)
    refuse_response(fit, name, "the time")
    if not within:
        groups = [*sorted(fit.design.groupings.values(), key=len), Grouping.whole_table(len(time))]
    elif within == ["1"]:
        groups = [Grouping.whole_table(len(time))]
    else:
        groups = [fit.grouping(within[0])]
        refuse_response(fit, groups[0].written, "the subject")
    for group in itertools.chain(groups, () if within else _further_subjects(fit, time)):
        if evidence.is_distinct(group, time):
            return _make_timeline(fit, name, time, group, "given")
    where = "in the data"
    if groups[0].name:
        where = f"within a level of {listing(group.name for group in groups if group.name)}"
    raise LmmresidError(
        f'The time {name} repeats {where}. Name the unit that is measured once per time: "{name} | subject".'
    )


def _search_table(fit: FitRecord, *, short: bool) -> Timeline | None:
    """Return the first column whose values show it to be a time.

    What is named or written like a time is tried first, and the model's own predictors before others.
    """
    design, data = fit.design, fit.data
    headers = sorted(other_columns(fit), key=lambda header: header not in design.columns)
    likely = [one for one in headers if _hints_at_time(one) or _is_written_as_time(fit, one)]
    taken = {*label_columns(design), *likely}
    numbers = [
        header
        for header in headers
        if header not in taken and data[header].dtype.kind in "iufm" and not _has_word(header, _LABEL_WORDS)
    ]
    own = sorted(clusters(design), key=len)
    for header in [*likely, *(numbers[:_MOST_UNNAMED] if own else [])]:
        if (time := positions_along(fit, header)) is None:
            continue
        further = itertools.chain([Grouping.whole_table(len(time))], _further_subjects(fit, time))
        for group in itertools.chain(own, further if header in likely else ()):
            fewest = _FEWEST_VISITS_TO_LEAVE if short and header in likely else _FEWEST_VISITS
            is_series = len(time) >= fewest * len(group) and evidence.is_distinct(group, time)
            if is_series and _runs_like_time(fit, header, time, group):
                return _make_timeline(fit, quoted(header), time, group, "found")
    return None


def _runs_like_time(fit: FitRecord, header: str, time: Floats, group: Grouping) -> bool:
    """Return whether values that never repeat within a subject show that they are its times."""
    design = fit.design
    planned = evidence.is_schedule(time, group) or evidence.has_even_steps(time, group)
    in_order = evidence.follows_the_rows(time, group, design.rows)
    if _names_only_time(header):
        # With random slopes, the model itself says that each subject has a course along it.
        has_slopes = any(header in names_in(bar.effects) for bar in parse_formula(fit.formula).bars)
        recurs = evidence.avoids_ties(time, group)
        # The table may have been sorted by a measurement, which is harmless only if the model has it.
        has_course = in_order and (header in design.columns or evidence.has_common_start(time, group))
        return planned or has_course or recurs or has_slopes or _is_written_as_time(fit, header)
    # Where each subject's rows lie together, values out of order are a randomized treatment, a rank, or
    # a date that was observed, such as that of flowering.
    out_of_order = not in_order and evidence.lies_together(group, design.rows)
    if _is_written_as_time(fit, header):
        return planned or not (out_of_order and holds_time(fit.data, header))
    if out_of_order and not _hints_at_time(header):
        return False
    if header in design.columns:  # the replicates share it, so even a measurement can raise no false alarm
        return planned or in_order
    is_row_number = len(np.unique(time)) == len(time) and not (time % 1).any()
    return planned and not is_row_number and not evidence.is_monotone(time, design.y, group)


def _is_written_as_time(fit: FitRecord, header: str) -> bool:
    """Return whether the column holds dates, or labels such as "Week 2". A duration may be a measurement."""
    data = fit.data
    if data[header].dtype.kind in "biufm":
        return False
    labels = [str(label).strip() for label in data[header].dropna().drop_duplicates().head(_LABELS_READ)]
    if holds_time(data, header) and _DATE.search(labels[0]):
        return True
    if any(map(_VISIT_LABEL.match, labels)):
        return True
    # V1 and V2 are as often varieties, but those are in the model.
    is_spare = header not in fit.design.columns and not _has_word(header, _LABEL_WORDS)
    return is_spare and any(map(_SHORT_VISIT_LABEL.match, labels))


def _has_word(header: str, words: re.Pattern[str]) -> bool:
    return any(map(words.fullmatch, words_of(header)))


def _hints_at_time(header: str) -> bool:
    return _has_word(header, _TIME_WORDS) or _has_word(header, _SHORT_TIME_WORDS)


def _names_only_time(header: str) -> bool:
    """Return whether the header is like "study_day" or "time_hr", and unlike "days_to_heading" or "HR"."""
    known = (_TIME_WORDS, _SHORT_TIME_WORDS, _WORDS_BESIDE_TIME)
    all_known = all(any(words.fullmatch(word) for words in known) for word in words_of(header))
    return header == "t" or (all_known and _has_word(header, _TIME_WORDS))


def _further_subjects(fit: FitRecord, time: Floats) -> Iterator[Grouping]:
    """Yield units that the model does not group by: a subject under one treatment, or a fixed subject."""
    design = fit.design
    for group, factor in itertools.product(clusters(design), design.factors):
        yield _combinations(group, factor)
    for header in other_columns(fit):
        if not _has_word(header, _SUBJECT_WORDS):
            continue
        try:
            group = fit.column_grouping(header)
        except LmmresidError:  # it has gaps
            continue
        # A measurement such as animal_score has levels too, and its own errors put the rows into them.
        together = evidence.lies_together(group, design.rows)
        in_series = together and evidence.follows_the_rows(time, group, design.rows)
        if in_series or evidence.avoids_ties(time, group):
            yield group
    yield from (factor for factor in design.factors if len(factor) >= _FEWEST_FIXED_SUBJECTS)


def _combinations(outer: Grouping, inner: Grouping) -> Grouping:
    """Return the factor whose levels are the pairs of levels that occur."""
    present, codes = np.unique(outer.codes * len(inner) + inner.codes, return_inverse=True)
    pairs = zip(outer.levels[present // len(inner)], inner.levels[present % len(inner)], strict=True)
    levels = np.array([f"{first}:{second}" for first, second in pairs], dtype=object)
    return Grouping(f"{outer.name}:{inner.name}", codes, levels, f"{outer.written}:{inner.written}")


def _make_timeline(fit: FitRecord, name: str, time: Floats, group: Grouping, source: str) -> Timeline:
    """Return the timeline, with labels if its column holds text or dates."""
    column = fit.data.get(unquoted(name))
    labels = None
    if column is not None and column.dtype.kind not in "iuf":
        first_rows = fit.design.rows[np.unique(time, return_index=True)[1]]
        labels = column.iloc[first_rows].astype(str).tolist()
    return Timeline(name, time, group, source, labels)
