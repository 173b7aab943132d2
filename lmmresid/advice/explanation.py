"""All that a report says about a diagnosis, worked out beforehand so that reports start no fits."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from lmmresid.advice.answering import answer_for_diagnosis
from lmmresid.advice.normality import ErrorPattern, error_pattern
from lmmresid.advice.obstacles import BOUNDED, DISCRETE, Obstacle
from lmmresid.advice.offers import Offer
from lmmresid.advice.ranking import Advice, advise
from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.diagnostics.records import StructureRecord

_MOST_CAUSES = 2  # a longer list is not read, and one fault fails several checks
_NAME_A_CAUSE = ("missing_fixed", "missing_random", "unequal_variance")
_OF_THE_ERRORS = ("conditional_interval", "conditional_qq", "fixed_qq", "deletion_qq", "shape")
# These fail along with others that name the cause.
_SYMPTOMS = ("shape", "variance_trend", "linearity", "visit_covariance")
_LIKE_HEAVY_TAILS = "The verdict on the covariance cannot tell that from heavy tails."


@dataclass(frozen=True)
class Cause:
    """A likely cause of a failure, and the check that shows it."""

    words: str
    check: CheckRecord | None

    @classmethod
    def of(cls, check: CheckRecord, remark: str = "") -> "Cause":
        return cls(f"{check.title}: {check.finding}. {remark}".rstrip(), check)


@dataclass(frozen=True, eq=False)
class Explanation:
    """A diagnosis with its causes, whether they matter, and what to try.

    A pass has only the answer to a focus. `n_fitted` counts the changed models that were tried, and
    `n_too_slow` those that were not reached.
    """

    diagnosis: DiagnosisRecord
    structure: StructureRecord | None = None  # for a pass, only where it was asked for
    sensitivity: SensitivityRecord | None = None
    causes: tuple[Cause, ...] = ()
    offers: tuple[Offer, ...] = ()
    n_fitted: int = 0
    n_too_slow: int = 0
    obstacle: str | None = None  # the name of what no normal model mends

    def offers_for(self, check: CheckRecord) -> list[Offer]:
        """Return the offers for the fault that this check shows. A QQ plot may show any, so gets the best."""
        own = [offer for offer in self.offers if check in self.diagnosis.failed(*offer.change.shown_by)]
        if not own and check.panel.kind == "qq":
            return list(self.offers[:1])
        return own


def explain(result: DiagnosisRecord, advice: Advice | None = None) -> Explanation:
    """Return the explanation of a diagnosis. Changed models are fitted, unless its `advice` is at hand."""
    if result.passed:
        return Explanation(
            result, sensitivity=answer_for_diagnosis(result, ()) if result.chosen_question else None
        )
    advice = advice or advise(result)
    offers = advice.offers
    causes = tuple(_causes(result, offers, advice.obstacle))
    return Explanation(
        result,
        result.structure,
        answer_for_diagnosis(result, offers),
        causes,
        offers,
        n_fitted=advice.n_fitted,
        n_too_slow=advice.n_too_slow,
        obstacle=advice.obstacle.name if advice.obstacle else None,
    )


def _causes(result: DiagnosisRecord, offers: tuple[Offer, ...], obstacle: Obstacle | None) -> list[Cause]:
    """Return what is wrong with the structure, and then with the distribution."""
    pattern = error_pattern(result)
    of_distribution = []
    is_offered = any(offer.change.kind == "outlier" for offer in offers)
    if len(pattern.outliers) and (pattern.are_gross or is_offered or result.only_normality_fails):
        of_distribution = [Cause(_outlier_words(pattern, len(result.outliers)), result.interval)]
    elif obstacle and obstacle.name not in (DISCRETE, BOUNDED):  # those are told above the verdict
        tails = result.failed("conditional_qq", "shape")
        of_distribution = [Cause(obstacle.words, tails[0] if tails else None)]
    shown = _telling_checks(result, offers, beside_others=bool(of_distribution))
    shown = [check for check in shown if not (of_distribution and check.family in _OF_THE_ERRORS)]
    found = [Cause.of(check) for check in shown]
    if result.only_normality_fails:
        by_group = [offer.change.shown_by[0] for offer in offers if offer.change.is_by_group]
        of_groups = [Cause.of(check, _LIKE_HEAVY_TAILS) for check in result.failed(*by_group)]
        if offers and offers[0].change.is_by_group:  # the outliers are then rows of the noisy groups
            return [*of_groups, *of_distribution, *found][:_MOST_CAUSES]
        return [*of_distribution, *of_groups, *found][:_MOST_CAUSES]
    return [*found[: _MOST_CAUSES - len(of_distribution)], *of_distribution]


def _telling_checks(
    result: DiagnosisRecord, offers: tuple[Offer, ...], *, beside_others: bool
) -> list[CheckRecord]:
    """Return the checks that the best changes answer, or failing those the most telling ones that fail."""
    failed = standing_failures(result)
    answered = [[one for one in result.failed(*offer.change.shown_by) if one in failed] for offer in offers]
    shown = [checks[0] for checks in answered if checks]
    if result.structure.passed is False and not any(one.of_structure and not one.slight for one in shown):
        shown = telling_first(check for check in failed if check.of_structure)[:1] + shown
    return list(dict.fromkeys(shown if shown or beside_others else telling_first(failed)))


def standing_failures(result: DiagnosisRecord) -> list[CheckRecord]:
    """Return the checks that fail, but for those of the structure that the second verdict clears."""
    failed = [check for check in result.without_excused().checks.values() if not check.passed]
    return [check for check in failed if not (check.of_structure and result.only_normality_fails)]


def _outlier_words(pattern: ErrorPattern, n_outside: int) -> str:
    count = len(pattern.outliers)
    kind = "gross outlier" if pattern.are_gross else "outlier"
    found = f"{count} {kind}s, up to" if count > 1 else f"One {kind},"
    without = "the errors look normal"
    if pattern.rest.departure:
        before, after = pattern.whole.excess_kurtosis, pattern.rest.excess_kurtosis
        without = f"the excess kurtosis falls from {before:.2f} to {after:.2f}, where normal errors have 0"
    them = "them" if count > 1 else "it"
    words = f"{found} {pattern.worst:.1f} standard deviations out. Without {them} {without}."
    return words + (f" In all, {n_outside:,} rows lie outside the limits." if n_outside > count else "")


def telling_first(checks: Iterable[CheckRecord]) -> list[CheckRecord]:
    """Return the checks, first those that say most about what is wrong."""
    return sorted(checks, key=_vagueness)


class _Vagueness(NamedTuple):
    """A key that sorts the most telling check first. Earlier fields count for more."""

    is_qq: bool  # a QQ plot shows only that something is wrong
    is_slight: bool
    is_symptom: bool
    p_value: float
    names_no_cause: bool


def _vagueness(check: CheckRecord) -> _Vagueness:
    return _Vagueness(
        is_qq=check.panel.kind == "qq",
        is_slight=check.slight,
        is_symptom=check.name in _SYMPTOMS,
        p_value=check.p_value,
        names_no_cause=check.name not in _NAME_A_CAUSE,
    )
