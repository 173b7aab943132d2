"""The words for causes, advice and impact, which the text, the JSON and the reports share."""

import math
from dataclasses import dataclass

import pandas as pd

from lmmresid.advice.explanation import Explanation
from lmmresid.advice.obstacles import NOT_TRIED
from lmmresid.advice.offers import Offer
from lmmresid.advice.ranking import STRONG_GAIN
from lmmresid.advice.record import ImprovementRecord, Step
from lmmresid.core.words import plural, spoken_list
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.errors import listing
from lmmresid.model import FitRecord
from lmmresid.wording import formats, sensitivity, sentences
from lmmresid.wording.calls import Shell, python_call
from lmmresid.wording.coefficients import CHANGED, TermCells, terms_to_show

GAIN = f"the gain is the fall in BIC, and over {STRONG_GAIN:g} is strong"
_MOST_TERMS = 12  # keeps the table short; the JSON and `impact` have every term
_ERROR_DIGITS = 3  # of a standard error; its estimate gets the same decimals


@dataclass(frozen=True)
class Suggestion:
    """An offer as it is printed. `words` say what to do and what that gains; `code` does it."""

    words: str
    code: str


def advice_table(explained: Explanation) -> pd.DataFrame:
    """Return the table of `Diagnosis.advice`."""
    rows = [(one.change.kind, one.change.term, one.gain, python_call(one.fit)) for one in explained.offers]
    return pd.DataFrame(rows, columns=["kind", "change", "gain", "call"]).astype({"gain": float})


def suggestions(explained: Explanation, shell: Shell | None, most: int | None = None) -> list[Suggestion]:
    """Return the best offers in words, each with a command for the `shell` or else a Python call.

    Beyond the `most`, those are given that the answer to "Does it matter?" speaks of, and any model with
    several changes that it does.
    """
    analyses = sensitivity.analyses_named(explained.sensitivity) if explained.sensitivity else []
    named = [analysis.fit for analysis in analyses]
    code = shell.command if shell else python_call
    found = []
    for offer in explained.offers:
        if offer not in explained.offers[:most] and offer.fit not in named:
            continue
        words = f"{offer.change.words} (gain {formats.gain(offer.gain)})."
        if not offer.is_sound:
            words += " Keep it only if further changes make the structure pass."
        if offer.absorbs_misfit:
            words += " Mend the mean first: alone, this absorbs its misfit and moves the estimates."
        if _downweights_rows(explained.diagnosis.fit, offer):
            words += " Check the records first."
        found.append(Suggestion(words, code(offer.fit)))
    recipes = {code(analysis.fit): analysis.recipe for analysis in analyses if analysis.recipe}
    printed = [suggestion.code for suggestion in found]
    return found + [Suggestion(f"{words}.", call) for call, words in recipes.items() if call not in printed]


def _downweights_rows(before: FitRecord, offer: Offer) -> bool:
    """Whether the offer gives less weight to single rows, as opposed to whole levels."""
    added = [shift for shift in offer.fit.spec.shifts if shift not in before.spec.shifts]
    return any(shift.factor is None for shift in added)


def outlook(explained: Explanation, shell: Shell | None) -> str:
    """Return the sentences that follow the suggestions, or that stand in their place."""
    slow = f" {explained.n_too_slow:,} more would have taken too long to fit." if explained.n_too_slow else ""
    if not explained.offers and suggestions(explained, shell):
        return f"BIC does not ask for that, but it guards the intervals, as there are no robust errors.{slow}"
    if not explained.offers:
        tried = f" ({plural(explained.n_fitted, 'change')} fitted)" if explained.n_fitted else ""
        stop = (
            " A right structure is a good place to stop." if explained.diagnosis.is_good_place_to_stop else ""
        )
        untried = f" {NOT_TRIED}" if explained.diagnosis.needs_other_model else ""
        return f"No simple change helps{tried}.{untried}{slow}{stop}"
    how = "write improve in place of check" if shell else "use lr.improve(fit)"
    return f"To make such changes in turn, {how}.{slow}"


def _estimate_with_error(table: pd.DataFrame, term: str, when: str) -> str:
    """Return "1.23 (0.45)" for the model "before" or "after", or nothing if that one lacks the term."""
    estimate, error = table[f"estimate_{when}"][term], table[f"std_error_{when}"][term]
    if math.isnan(estimate):
        return ""
    # On one scale, both models get the same decimals.
    like = table["std_error_before"][term] if not math.isnan(table["shift"][term]) else error
    estimate_text, error_text = formats.to_digits_of(like, _ERROR_DIGITS, estimate, error)
    return f"{estimate_text} ({error_text})"


def outcome(better: ImprovementRecord) -> str:
    """Return the verdict after a search, with the number of changes and the first p-value."""
    steps, now = len(better.trail), sentences.p_text(better.diagnosis.p_value)
    if not steps:
        return sentences.verdict(better.diagnosis)
    changes = f"{plural(steps, 'change')} ({now}; at first {sentences.p_text(better.before.p_value)})."
    return f"PASS after {changes}" if better.passed else f"FAIL, also after {changes}"


def step_words(result: DiagnosisRecord, step: Step | None) -> str:
    """Return the line that a search prints as it goes: for the first model, or after a step."""
    status = f"{'passes' if result.passed else 'fails'} ({sentences.p_text(result.p_value)})"
    if step is None:
        return f"The first model {status}."
    back = ""
    if step.back_to is not None:
        model = f"model with {spoken_list([one.heading for one in step.back_to])}"
        back = f"Back to the {model if step.back_to else 'first model'}. "
    return f"{back}{step.change.words} (gain {formats.gain(step.gain)}): it {status}."


def taken_back(better: ImprovementRecord) -> str:
    """Return the sentences on the changes that the final model no longer has."""
    others = [term for term in better.undone if term not in (better.other_scale, *better.absorbing)]
    words = [f"Tried and taken back: {listing(others)}."] if others else []
    if better.other_scale:
        words.insert(
            0,
            f"The scale {better.other_scale} was given up: it changes the question, and the model still "
            f"fails on it.",
        )
    if better.absorbing:
        words.append(
            f"Given up: {listing(better.absorbing)}, as under a wrong mean its weights change what the "
            f"estimates stand for."
        )
    if better.passed_with:
        words.append(f"The model with {listing(better.passed_with)} passed, but its BIC is far worse.")
    return " ".join(words)


def model_to_report(better: ImprovementRecord, shell: Shell | None) -> str:
    """Return the command or the call for the model to report, if that has more terms than the final one."""
    found = better.sensitivity
    fit = found.analyses[found.reported].fit if found else better.fit
    if fit in (better.fit, better.before.fit):
        return ""
    return shell.command(fit) if shell else python_call(fit)


def impact_key(better: ImprovementRecord) -> str:
    """Return what the star in the `impact_cells` means, if they have one."""
    is_used = CHANGED in set(impact_cells(better).cells[""])
    return f" ({CHANGED} marks a changed conclusion about the term)" if is_used else ""


def impact_words(better: ImprovementRecord) -> str:
    """Return the sentences on how to read the estimates before and after, if any are needed."""
    before, after = better.before.fit.design, better.fit.design
    words = []
    if before.response != after.response:
        words.append(
            f"The estimates are now of {after.response}: their sizes do not compare, and an interaction "
            f"asks another question."
        )
    if before.x_names != after.x_names and not better.before.question.by_level:
        words.append(
            "Each keeps its first meaning here, averaged over what was added; the final model's own "
            "coefficient may differ."
        )
    found = better.sensitivity
    if found and (
        found.analyses[found.reported].robust or found.analyses[found.reported].fit is not better.fit
    ):
        words.append("These standard errors are not the ones to report.")
    return " ".join(words)


def impact_cells(better: ImprovementRecord) -> TermCells:
    """Return the estimates and p-values before and after, for the quantities in question that move most."""
    table = better.impact_on_question
    terms = terms_to_show(table["changes"], table["shift"], _MOST_TERMS)
    columns = {}
    p_values = formats.p_column([*table.loc[terms, "p_value_before"], *table.loc[terms, "p_value_after"]])
    for when, own in (("before", p_values[: len(terms)]), ("after", p_values[len(terms) :])):
        columns[f"{when} (SE)"] = [_estimate_with_error(table, term, when) for term in terms]
        columns[f"p {when}"] = own
    columns[""] = [CHANGED if changes else "" for changes in table.loc[terms, "changes"]]
    return TermCells(pd.DataFrame(columns, index=terms), omitted=len(table) - len(terms))


def trail_cells(better: ImprovementRecord) -> pd.DataFrame:
    """Return the changes as text, each with its gain and the verdict's p-value after it."""
    trail = better.trail.rename_axis(None)
    cells = trail[["kind", "change"]].copy()
    cells["gain"] = [formats.gain(gain) for gain in trail["gain"]]
    cells["then p"] = formats.p_column(trail["p_value"])
    return cells
