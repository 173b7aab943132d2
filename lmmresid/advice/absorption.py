"""When a change of the covariance has taken up the misfit of the mean.

It then decides which rows a coefficient is about. Where the variance grows with time, the slope of a straight
line through a growth curve becomes that of the first days.
"""

from lmmresid.advice.sensitivity import SHIFTED, set_against
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.errors import LmmresidError
from lmmresid.model import FitRecord
from lmmresid.model.question import Question

OF_THE_MEAN = ("missing_fixed", "linearity")


def structural_faults(result: DiagnosisRecord) -> list[CheckRecord]:
    """Return the checks that make the structure fail, and by more than a little."""
    faults = [] if result.structure.passed else result.without_excused().decisive_failures(of_structure=True)
    return [check for check in faults if not check.slight]


def has_wrong_mean(result: DiagnosisRecord) -> bool:
    """Whether the structure fails, with a check of the mean that fails clearly and by more than a little."""
    return any(check.family in OF_THE_MEAN for check in structural_faults(result))


def doubts_mean(result: DiagnosisRecord) -> bool:
    """Whether the structure fails, with a check of the mean that fails at all."""
    return not result.structure.passed and bool(result.without_excused().failed(*OF_THE_MEAN))


def shifts_an_estimate(question: Question, before: FitRecord, after: FitRecord) -> bool:
    """Whether anything in question moves by over a standard error from one fit to the other."""
    try:
        table = set_against(question.estimates(before), question.estimates(after), same_scale=True)
    except LmmresidError:  # the fits cannot be compared
        return False
    return bool((table["shift"].abs() > SHIFTED).any())
