"""Draw each subject's series given its own pattern of dropout.

Where leaving depends on earlier responses, the subjects who stay are a selection, and their residuals do not
look like the model's. So whole series are drawn in a pool, and each subject takes one with a probability in
proportion to the chance that this series would have led to its pattern. That chance needs only the rows that
were seen, so nothing is imputed.
"""

from dataclasses import dataclass

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.stacks import summing_matrix
from lmmresid.core.structures import RandomTerm
from lmmresid.diagnostics.data.attendance import Attendance, find_attendance
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.drawing.hazard import Hazard, fit_hazard
from lmmresid.errors import LmmresidError
from lmmresid.formula.syntax import names_in
from lmmresid.model import FitRecord

# Resampling from a pool of M series misses about 3/M of a strong selection. The usual size keeps that to 1%;
# with under the fewest, it would pass the error of the fitted hazard in a study that large.
_USUAL_POOL, _FEWEST_IN_A_POOL = 300, 100
_POOL_CELLS = 20_000_000  # bounds the memory


@dataclass(frozen=True, eq=False)
class Selection:
    """How to pick series from a pool.

    The pool holds the errors and the `own_terms`, whose levels lie within the subjects. The hazards see it on
    top of `centre` (n, 1): the fitted mean, and the predicted effects of sites and other shared terms.
    """

    subjects: Ints
    hazards: tuple[Hazard, ...]
    own_terms: tuple[int, ...]
    centre: Floats

    def pool_size(self, count: int) -> int:
        """Return how many series of each subject to draw for `count` replicates."""
        return max(count, min(_USUAL_POOL, _POOL_CELLS // len(self.subjects)))

    def picks(self, departures: Floats, count: int, rng: np.random.Generator) -> Ints:
        """Return for each subject `count` columns of a pool of `departures` (n, M) from the `centre`."""
        y, n_subjects = self.centre + departures, self.subjects.max() + 1
        surprise = sum(
            summing_matrix(hazard.subjects, n_subjects) @ hazard.surprise(y) for hazard in self.hazards
        )
        weights = np.exp(np.min(surprise, axis=1, keepdims=True) - surprise)
        # Systematic resampling repeats a series no more often than its weight asks for.
        ends = np.cumsum(weights, axis=1)
        ends = np.floor(ends / ends[:, -1:] * count + rng.random((n_subjects, 1))).clip(max=count)
        copies = np.diff(ends, axis=1, prepend=0).astype(np.intp)
        columns = np.broadcast_to(np.arange(y.shape[1]), copies.shape)
        return rng.permuted(np.repeat(columns, copies.ravel()).reshape(n_subjects, count), axis=1)


@dataclass(frozen=True, eq=False)
class Dropout:
    """Who left, and how the replicates allow for it.

    `depends_on` says in words when leaving was likelier. Without a `selection` the replicates are drawn as
    for complete data: because the responses had no bearing on leaving, or else for the `hindrance`.
    """

    attendance: Attendance
    depends_on: tuple[str, ...]
    selection: Selection | None
    hindrance: str | None = None


def check_dropout(asked: object) -> None:
    """Refuse all but "auto" and False."""
    if not (asked is False or (isinstance(asked, str) and asked == "auto")):
        raise LmmresidError(f'dropout must be "auto" or False, but is {asked!r}.')


def find_dropout(fit: FitRecord, time: Timeline | None) -> Dropout | None:
    """Return the dropout, or None if nobody left early."""
    attendance = find_attendance(fit, time)
    if attendance is None:
        return None
    leaving = fit_hazard(fit, attendance, attendance.at_risk, attendance.leaves)
    skipping = fit_hazard(fit, attendance, attendance.at_risk & ~attendance.leaves, attendance.skips)
    depends_on = leaving.depends_on if leaving else ()
    is_mere_guess = attendance.time.source == "found" and not names_in(attendance.time.name) & {
        *fit.design.columns
    }
    if is_mere_guess and not depends_on:  # pupils numbered within schools look the same
        return None
    hazards = tuple(filter(None, [leaving, skipping]))
    if not hazards:
        return Dropout(attendance, depends_on, None)
    if hindrance := _hindrance(fit, attendance):
        return Dropout(attendance, depends_on, None, hindrance)
    terms = fit.design.terms
    own = [index for index, term in enumerate(terms) if term.group.is_within(attendance.subject_of_row)]
    shared = [_predicted(fit, index, term) for index, term in enumerate(terms) if index not in own]
    centre = fit.batch.fitted_marginal + sum(shared)
    return Dropout(
        attendance, depends_on, Selection(attendance.subject_of_row.codes, hazards, tuple(own), centre)
    )


def _hindrance(fit: FitRecord, attendance: Attendance) -> str | None:
    """Return why the subjects' series cannot be drawn one by one, or None if they can."""
    design, subjects = fit.design, attendance.subject_of_row
    if design.correlation and not design.correlation.group.is_within(subjects):
        return f"the errors correlate between levels of {subjects.name}"
    if any(term.kinship is not None for term in design.terms):
        return "the model has a kinship matrix"
    if fit.n_obs * _FEWEST_IN_A_POOL > _POOL_CELLS:
        return f"there are over {_POOL_CELLS // _FEWEST_IN_A_POOL:,} rows"
    return None


def _predicted(fit: FitRecord, index: int, term: RandomTerm) -> Floats:
    """Return one term's Zb as (n, 1)."""
    return np.asarray(
        (term.Z * fit.batch.effects(index)[:, term.group.codes, 0].T).sum(axis=1, keepdims=True)
    )
