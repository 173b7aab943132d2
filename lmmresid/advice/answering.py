"""Which analyses answer "Does it matter?" for a diagnosis and for a search, and which of them to report."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from lmmresid.advice.absorption import OF_THE_MEAN, structural_faults
from lmmresid.advice.changes import Change
from lmmresid.advice.offers import Combination, Offer, reportable, with_suspected_random_terms
from lmmresid.advice.sensitivity import MODEL, ROBUST, Analysis, Comparison, SensitivityRecord
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.diagnostics.outliers import outlier_rows
from lmmresid.model import FitRecord

FINAL = "final"
_MOST_RANDOM_NAMED = 2  # in the heading of one analysis; its printed command has them all
_OF_THE_VARIANCES = ("unequal_variance", "variance_trend", "group_spread")


def answer_for_diagnosis(result: DiagnosisRecord, offers: Sequence[Offer]) -> SensitivityRecord:
    """Return the question under the model, robust errors, the data without outliers, and each offer.

    To report is the model that passes, unless a safer analysis has much larger errors; else the best change
    of a wrong structure; else the robust interval.
    """
    comparison = Comparison(result.question, result.fit)
    has_robust = comparison.add_robust()
    has_trimmed = comparison.add_without(comparison.first, outlier_rows(result.interval))
    compared = {offer: made for offer in offers for made in _analyses_of(offer) if comparison.add(made)}
    structural = [] if result.only_normality_fails else [one for one in reportable(offers) if one in compared]
    reported = ROBUST if has_robust else MODEL
    made: Sequence[Change] = ()  # in the model to report
    if structural:
        leading = structural[0]
        reported = compared[leading].name
        made = leading.with_mean.changes if leading.with_mean else [leading.change]
        # Robust errors allow for much that a single change leaves wrong.
        is_only_one = all(offer is leading or offer.change.kind == "outlier" for offer in offers)
        safer = compared[leading].with_robust_errors(f"{reported}, robust")
        if has_robust and (leading.change.kind == "fixed" or not is_only_one) and comparison.add(safer):
            reported = safer.name
    answered = {check for offer in compared for check in result.checks_named(*offer.change.shown_by)}
    fuller = (
        with_suspected_random_terms(result, made) if not has_robust and _lacks_random_terms(result) else None
    )
    if fuller and comparison.add(analysis := _of_combination(fuller)):
        reported, made = analysis.name, fuller.changes
        answered |= set(result.checks_named("missing_random"))
    cluster = comparison.cluster if has_robust else None
    if result.passed:
        # With few groups, a slope that differs between them often passes. Errors by row guard against less.
        is_safer = cluster != "row" and comparison.widens(reported)
        return comparison.record(reported if is_safer else MODEL, _unsuited(result))
    untried = _untried(
        result, answered, cluster, any_analysis=has_trimmed or reported != MODEL or bool(compared)
    )
    if cluster in (None, "row") and _links_rows(one.change for one in structural) and not _links_rows(made):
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
    robust, has_robust = last.with_robust_errors(ROBUST), False
    if not final.passed or comparison.is_wider(robust, than=last):  # a pass that was searched for may be luck
        has_robust = comparison.add(robust)
        reported = robust.name if has_robust else reported
    answered: set[CheckRecord] = set()
    if not (has_robust or comparison.can_make(robust)) and (fuller := with_suspected_random_terms(final)):
        safer = _of_combination(fuller, after=last)
        if (_lacks_random_terms(final) or comparison.is_wider(safer, than=last)) and comparison.add(safer):
            reported, answered = safer.name, set(final.checks_named("missing_random"))
    if not final.passed:
        comparison.add_without(last, outlier_rows(final.interval))
    cluster = comparison.cluster if has_robust else None
    if other_scale:
        response = other_scale.design.response
        comparison.add(Analysis(response, response, f"with {response}", other_scale))
    for analysis in first.analyses.values():
        if not comparison.has(analysis):
            comparison.add(_in_the_first_model(analysis))
    if final.passed:
        return comparison.record(reported, _unsuited(final))
    return comparison.record(reported, _untried(final, answered, cluster, any_analysis=reported != MODEL))


def _analyses_of(offer: Offer) -> list[Analysis]:
    """Return the fair ways to ask the question under an offer. The last is the best."""
    change = offer.change
    alone = Analysis(change.term, change.heading, f"with {change.heading}", offer.fit)
    found = [] if offer.absorbs_misfit else [alone]
    return [*found, _of_combination(offer.with_mean)] if offer.with_mean else found


def _of_combination(combination: Combination, after: Analysis | None = None) -> Analysis:
    """Return the analysis with several changes, which are made to the model of `after` if that is given."""
    made = combination.changes
    name = " plus ".join([*([after.name] if after else []), *(change.term for change in made)])
    random = [change for change in made if change.kind == "random"]
    headings = [change.heading for change in made]
    if len(random) > _MOST_RANDOM_NAMED:
        headings = [*(one.heading for one in made if one not in random), f"{len(random)} more random terms"]
    heading = " plus ".join(headings)
    if after:
        return Analysis(
            name, f"{after.heading} plus {heading}", f"{after.clause} plus {heading}", combination.fit
        )
    recipe = ". ".join(change.words for change in made)
    return Analysis(name, heading, f"with {heading}", combination.fit, recipe=recipe)


def _lacks_random_terms(result: DiagnosisRecord) -> bool:
    return bool(result.without_excused().failed("missing_random"))


def _links_rows(made: Iterable[Change]) -> bool:
    return any(change.kind in ("random", "correlation") for change in made)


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

    left = [check for check in structural_faults(result) if not (check in answered or is_allowed_for(check))]
    parts: dict[str, str] = {}
    for check in left:
        parts.setdefault("mean" if check.family in OF_THE_MEAN else "covariance", check.title)
    untried = _unsuited(result) + [
        f'no model with the right {part} was found (the check "{title}" fails)'
        for part, title in parts.items()
    ]
    return untried or ([] if any_analysis else ["no other analysis could be made"])
