"""Which analyses answer "Does it matter?" for a diagnosis and for a search, and which of them to report."""

from collections.abc import Sequence
from dataclasses import replace

from lmmresid.advice.absorption import OF_THE_MEAN
from lmmresid.advice.offers import Offer
from lmmresid.advice.sensitivity import MODEL, ROBUST, Analysis, Comparison, SensitivityRecord
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.diagnostics.outliers import outlier_rows
from lmmresid.model import FitRecord

FINAL = "final"
_OF_THE_VARIANCES = ("unequal_variance", "variance_trend", "group_spread")


def answer_for_diagnosis(result: DiagnosisRecord, offers: Sequence[Offer]) -> SensitivityRecord:
    """Return the question under the model, robust errors, the data without outliers, and each offer.

    To report is the model that passes; else the best change of a wrong structure; else the robust interval.
    """
    comparison = Comparison(result.question, result.fit)
    has_robust = comparison.add_robust()
    has_trimmed = comparison.add_without(comparison.first, outlier_rows(result.interval))
    compared = {offer: made for offer in offers for made in _analyses_of(offer) if comparison.add(made)}
    if result.passed:
        return comparison.record(MODEL, _unsuited(result))
    reported = ROBUST if has_robust else MODEL
    structural = [offer for offer in compared if offer.mends_structure]
    if structural and not result.only_normality_fails:
        best = compared[structural[0]]
        reported = best.name
        # Robust errors allow for much that a single change leaves wrong.
        is_enough = len(structural) == 1 and structural[0].change.kind != "fixed"
        safer = best.with_robust_errors(f"{best.name}, robust")
        if has_robust and not is_enough and comparison.add(safer):
            reported = safer.name
    answered = {check for offer in compared for check in result.checks_named(*offer.change.shown_by)}
    cluster = comparison.cluster if has_robust else None
    untried = _untried(result, answered, cluster, any_analysis=has_robust or has_trimmed or bool(compared))
    links_rows = [offer for offer in structural if offer.change.kind in ("random", "correlation")]
    if cluster in (None, "row") and links_rows and structural[0] not in links_rows:
        untried.append("no single change mends all that is wrong")
    record = comparison.record(reported, untried)
    if record.answer == "holds" and not all(map(_analyses_of, offers)):
        return comparison.record(
            reported, ["unequal variances cannot be tried fairly until the mean is right"]
        )
    return record


def answer_for_search(
    first: SensitivityRecord, final: DiagnosisRecord, other_scale: FitRecord | None
) -> SensitivityRecord:
    """Return the first model's question under the final model, and under a scale that was taken back.

    The analyses of the `first` answer stay, so that a search never takes back what the diagnosis found.
    """
    comparison = Comparison(first.question, first.analyses[MODEL].fit, "first model")
    last = Analysis(FINAL, "final model", "with the final model", final.fit)
    reported = FINAL if comparison.add(last) else MODEL
    has_robust = False
    safer = last.with_robust_errors(ROBUST)
    if not final.passed or comparison.is_wider(safer, than=last):  # a pass that was searched for may be luck
        has_robust = comparison.add(safer)
        reported = safer.name if has_robust else reported
    if not final.passed:
        comparison.add_without(last, outlier_rows(final.interval))
    cluster = comparison.cluster if has_robust else None
    if other_scale:
        response = other_scale.design.response
        comparison.add(Analysis(response, response, f"with {response}", other_scale))
    for analysis in first.analyses.values():
        if not comparison.has(analysis):
            comparison.add(_in_the_first_model(analysis))
    untried = (
        _unsuited(final) if final.passed else _untried(final, set(), cluster, any_analysis=reported != MODEL)
    )
    return comparison.record(reported, untried)


def _analyses_of(offer: Offer) -> list[Analysis]:
    """Return the fair ways to ask the question under an offer. The last is the best."""
    change, pair, found = offer.change, offer.pair, []
    if not offer.absorbs_misfit:
        found.append(Analysis(change.term, change.heading, f"with {change.heading}", offer.fit))
    if pair:
        name = " plus ".join(one.term for one in pair.changes)
        found.append(Analysis(name, pair.heading, f"with {pair.heading}", pair.fit))
    return found


def _in_the_first_model(analysis: Analysis) -> Analysis:
    """Return an analysis of the first diagnosis, named so that it is not taken for one of the final model."""
    return replace(
        analysis,
        name=f"first, {analysis.name}",
        heading=f"first model, {analysis.heading}",
        clause=f"{analysis.clause} in the first model",
    )


def _unsuited(result: DiagnosisRecord) -> list[str]:
    return ["no model that suits this kind of response was tried"] if result.needs_other_model else []


def _untried(
    result: DiagnosisRecord, answered: set[CheckRecord], cluster: str | None, *, any_analysis: bool
) -> list[str]:
    """Return a clause for each cause of the failure that no analysis allows for.

    Robust errors allow for any covariance within their clusters, or by row for any variances, but not for a
    wrong mean.
    """

    def is_allowed_for(check: CheckRecord) -> bool:
        if check.family in OF_THE_MEAN or cluster is None:
            return False
        return cluster != "row" or check.family in _OF_THE_VARIANCES

    faults = [] if result.structure.passed else result.without_excused().decisive_failures(of_structure=True)
    left = [check for check in faults if not (check.slight or check in answered or is_allowed_for(check))]
    parts: dict[str, str] = {}
    for check in left:
        parts.setdefault("mean" if check.family in OF_THE_MEAN else "covariance", check.title)
    untried = _unsuited(result) + [
        f'no model with the right {part} was found (the check "{title}" fails)'
        for part, title in parts.items()
    ]
    return untried or ([] if any_analysis else ["no other analysis could be made"])
