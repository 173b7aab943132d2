"""The changes that are offered, and the models with several of them that the answer needs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lmmresid.advice.absorption import has_wrong_mean, shifts_an_estimate
from lmmresid.advice.candidates import suspected_random_terms
from lmmresid.advice.changes import OF_THE_COVARIANCE, Change, applied
from lmmresid.advice.fitter import Fitter
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.errors import LmmresidError, LmmresidWarning
from lmmresid.model import FitRecord


@dataclass(frozen=True, eq=False)
class Combination:
    """A model with several changes at once."""

    changes: tuple[Change, ...]
    fit: FitRecord


@dataclass(frozen=True, eq=False)
class Offer:
    """A change that helps, with its fall in BIC and its fit by the user's own method."""

    change: Change
    gain: float
    fit: FitRecord
    is_sound: bool  # False for a transformation with which the structure is not seen to pass
    absorbs_misfit: bool = False  # it takes up a wrong mean, so that it estimates something else
    with_mean: Combination | None = None  # with advised fixed terms, where it is not judged or reported alone


def reportable(offers: Sequence[Offer]) -> list[Offer]:
    """Return the offers that mend the structure, and whose intervals could be the ones to report.

    One with a variance function is not if a transformation goes before it: it would absorb the wrong scale.
    """
    found, scale = [], None
    for offer in offers:
        scale = offer if offer.change.kind == "transform" else scale
        absorbs_scale = scale is not None and offer.fit.spec.variance != scale.fit.spec.variance
        if offer.is_sound and offer.change.kind != "outlier" and not absorbs_scale:
            found.append(offer)
    return found


def beside_the_mean(offers: Sequence[Offer], result: DiagnosisRecord) -> list[Offer]:
    """Return the offers, with the advised fixed terms beside those that need them.

    One that absorbs a wrong mean gets the best, and comes after it. The one to report gets them all.
    """
    of_mean = next((offer for offer in offers if offer.change.kind == "fixed"), None)
    judged = [
        _judged_beside(offer, of_mean, result, goes_later=of_mean in offers[:at])
        for at, offer in enumerate(offers)
    ]
    if of_mean is None:
        return judged
    ahead, later = judged[: judged.index(of_mean) + 1], judged[judged.index(of_mean) + 1 :]
    ordered = [*sorted(ahead, key=lambda offer: offer.absorbs_misfit), *later]
    leading = reportable(ordered)[0]
    fixed = [offer.change for offer in offers if offer.change.kind == "fixed"]
    together = list(dict.fromkeys([*fixed, leading.change]))
    if len(together) > 1 and leading.change.kind != "transform":
        ordered[ordered.index(leading)] = replace(leading, with_mean=_combined(result, together))
    return ordered


def _judged_beside(
    offer: Offer, of_mean: Offer | None, result: DiagnosisRecord, *, goes_later: bool
) -> Offer:
    """Return the offer, marked if it absorbs a wrong mean. `goes_later` says that the fixed term leads it."""
    if offer.change.kind not in OF_THE_COVARIANCE or not has_wrong_mean(result):
        return offer
    if not shifts_an_estimate(result.question, result.fit, offer.fit):
        return offer
    has_weights = offer.fit.spec.variance != result.fit.spec.variance
    if of_mean and (pair := _combined(result, [of_mean.change, offer.change])):
        shift_ends = not shifts_an_estimate(result.question, of_mean.fit, pair.fit)
        if shift_ends or (goes_later and not has_weights):
            return replace(offer, absorbs_misfit=True, with_mean=pair)
    # Under a right mean, weights hardly move an estimate. Correlated rows can, and then the move is real.
    return replace(offer, absorbs_misfit=has_weights)


def with_suspected_random_terms(result: DiagnosisRecord, made: Sequence[Change] = ()) -> Combination | None:
    """Return the model with the changes `made` and all random terms that the residuals point to, if any.

    It stands in for robust errors where there are none. BIC has no say: a slope that is too weak for it can
    still double a standard error.
    """
    terms = [change.term for change in made]
    try:
        further = [
            one for one in suspected_random_terms(result) if not (one.is_unchecked or one.term in terms)
        ]
    except LmmresidError:  # a column that the model can use may not serve another purpose
        return None
    return _combined(result, [*made, *further]) if further else None


def _combined(result: DiagnosisRecord, changes: Sequence[Change]) -> Combination | None:
    """Return the model with all these changes, or None if it cannot be fitted within the advice's budget."""
    with warnings.catch_warnings(action="ignore", category=LmmresidWarning):
        fit = Fitter(result.fit).fit_within_budget(applied(changes, result.fit.spec))
    return Combination(tuple(changes), fit) if fit else None
