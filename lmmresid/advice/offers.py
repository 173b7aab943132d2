"""The changes that are offered, and what a change of the covariance does once the mean is mended too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from lmmresid.advice.absorption import has_wrong_mean, shifts_an_estimate
from lmmresid.advice.changes import OF_THE_COVARIANCE, Change
from lmmresid.advice.fitter import Fitter
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.model import FitRecord


@dataclass(frozen=True, eq=False)
class Pair:
    """The model with an offer for the mean and one for the covariance."""

    changes: tuple[Change, Change]
    fit: FitRecord

    @property
    def heading(self) -> str:
        return " plus ".join(change.heading for change in self.changes)

    @property
    def words(self) -> str:
        first, second = (change.words for change in self.changes)
        return f"{first}, and {second[0].lower()}{second[1:]}"


@dataclass(frozen=True, eq=False)
class Offer:
    """A change that helps, with its fall in BIC and its fit by the user's own method."""

    change: Change
    gain: float
    fit: FitRecord
    is_sound: bool  # False for a transformation with which the structure is not seen to pass
    absorbs_misfit: bool = False  # it takes up a wrong mean, so that it estimates something else
    pair: Pair | None = None  # with the best fixed term, where it should not be judged or reported alone

    @property
    def mends_structure(self) -> bool:
        return self.change.kind != "outlier" and self.is_sound


def paired_with_the_mean(offers: Sequence[Offer], result: DiagnosisRecord, fitter: Fitter) -> list[Offer]:
    """Return the offers, where those for the covariance say what they do beside the best fixed term.

    That takes a fit, so it is asked only of the leading one, and of those that shift an estimate under a
    wrong mean.
    """
    of_mean = next((offer for offer in offers if offer.change.kind == "fixed"), None)
    leading = next((offer for offer in offers if offer.mends_structure), None)

    def paired(offer: Offer) -> Offer:
        shifts = has_wrong_mean(result) and shifts_an_estimate(result.question, result.fit, offer.fit)
        pair = _pair(of_mean, offer, fitter) if of_mean and (shifts or offer is leading) else None
        if not shifts:
            return replace(offer, pair=pair)
        if of_mean and pair and not shifts_an_estimate(result.question, of_mean.fit, pair.fit):
            return replace(offer, absorbs_misfit=True, pair=pair)
        if offer.fit.spec.variance != result.fit.spec.variance:  # under a right mean, weights move little
            return replace(offer, absorbs_misfit=True)
        if of_mean and pair and offers.index(of_mean) < offers.index(offer):  # the mean is the larger fault
            return replace(offer, absorbs_misfit=True, pair=pair)
        return replace(offer, pair=pair if offer is leading else None)

    return [paired(offer) if offer.change.kind in OF_THE_COVARIANCE else offer for offer in offers]


def _pair(of_mean: Offer, of_covariance: Offer, fitter: Fitter) -> Pair | None:
    fit = fitter.fit(of_covariance.change.apply(of_mean.fit.spec))
    return Pair((of_mean.change, of_covariance.change), fit) if fit else None
