"""The sentences that the text summary and the HTML report share."""

import math

import pandas as pd

from lmmresid.core.words import spoken_list
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.diagnostics.bootstrap import failed_refits_note
from lmmresid.diagnostics.records import StructureRecord
from lmmresid.errors import listing
from lmmresid.io.conventions import Conventions
from lmmresid.model import FitRecord
from lmmresid.wording import formats
from lmmresid.wording.dropout import dropout_words

_MOST_ORDERED_TIMES = 30  # with more labels, the first few say little about the order


def p_text(p_value: float) -> str:
    """Return a p-value as a sentence gives it."""
    if math.isnan(p_value):
        return "p not defined"
    return f"p = {formats.p_to_report(p_value)}".replace("= <", "< ")


EXCUSED = "only because the data are not normal"


def check_status(check: CheckRecord) -> str:
    return "passes" if check.passed else "fails"


def verdict(result: DiagnosisRecord) -> str:
    """Return the headline of a diagnosis: PASS or FAIL, with its p-value."""
    answer = "FAIL. The residuals are not acceptable for this model"
    if result.passed:
        answer = "PASS. The residuals are acceptable for this model"
    elif result.is_slight:
        answer = "FAIL. The residuals depart from this model, but only slightly"
    count = len(result.checks)
    scope = {1: "", 2: " over both checks"}.get(count, f" over all {count} checks")
    return f"{answer} ({p_text(result.p_value)}{scope})."


def what_fails(result: DiagnosisRecord) -> str:
    """Return whether the structure or the distribution is at fault, and what that puts at risk."""
    structure = result.structure
    if structure.passed is None:
        return f"Whether the mean and the covariance are right cannot be told: {structure.hindrance}."
    p_value = p_text(structure.p_value)
    if not structure.passed:
        if result.is_slight:
            return f"The departure is in the mean or the covariance ({p_value})."
        return (
            f"The mean or the covariance is wrong ({p_value}). That puts the fixed effects and their "
            f"intervals at risk."
        )
    if not result.only_normality_fails:
        return (
            f"Which part is wrong cannot be told: alone, the mean and the covariance pass ({p_value}), and "
            f"so does normality."
        )
    risk = " That puts prediction and precision limits at risk, more than the fixed effects."
    if result.is_slight or result.response_kind:  # the caution above it has said what is at risk
        risk = ""
    return f"The mean and the covariance pass ({p_value}), but normality fails.{risk}"


def structure_verdict(result: DiagnosisRecord, structure: StructureRecord) -> str:
    """Return the sentence on the second verdict, for a pass as for a failure."""
    if not result.passed or structure.passed is None:
        return what_fails(result)
    p_value = p_text(structure.p_value)
    if structure.passed:
        return f"The mean and the covariance also pass alone, whatever the distribution ({p_value})."
    return f"Judged alone, the mean and the covariance would fail ({p_value}). Take that as a hint."


def explanation(result: DiagnosisRecord) -> str:
    """Return what the verdict means, also where it differs from single checks."""
    failed = [check.title for check in result.checks.values() if not check.passed]
    level = formats.percent(result.alpha)
    if result.passed and not failed and result.response_kind:
        return "These checks cannot tell the data from data simulated from the model."
    if result.passed and not failed:
        return (
            "The data look like data simulated from the model. That does not prove the model, but "
            "nothing here speaks against it."
        )
    if result.passed:
        return (
            f"Taken alone, {checks_named(failed)} would fail. But with {len(result.checks)} checks a correct "
            "model often shows that much, so it is only a hint."
        )
    if not failed:
        return "No single check fails, but together they are closer to failing than a correct model explains."
    if result.is_slight:
        slight = [check.title for check in result.checks.values() if check.slight]
        others = [title for title in failed if title not in slight]
        chance = (
            f" Taken alone, {checks_named(others)} would fail too, which may be chance." if others else ""
        )
        return (
            f"With {result.fit.n_obs:,} rows even a small departure is detected. These are small in their "
            f"own units, and most likely harmless: {listing(slight)}.{chance}"
        )
    return f"Data that truly follow the model fail only about {level} of the time."


def checks_named(titles: list[str]) -> str:
    """Return the words for the checks with these titles."""
    quoted = spoken_list([f'"{title}"' for title in titles])
    return f"the {'checks' if len(titles) > 1 else 'check'} {quoted}"


def confounding(result: DiagnosisRecord) -> str | None:
    """Return a sentence on whether the fixed-effects analysis bears out the conditional QQ plot.

    It is None unless both checks were made.
    """
    if not {"conditional_qq", "fixed_qq"} <= set(result.checks):
        return None
    fixed_passes = result.checks["fixed_qq"].passed
    if result.checks["conditional_qq"].passed == fixed_passes:
        return (
            "The fixed-effects analysis agrees with the conditional QQ plot, so the random effects do "
            f"not {'hide a fault' if fixed_passes else 'cause its failure'}."
        )
    cause = (
        "may come from the random effects and not from the errors"
        if fixed_passes
        else "in the errors may be hidden by the random effects"
    )
    return f"The fixed-effects analysis disagrees with the conditional QQ plot: a fault {cause}."


def precision_in_doubt(result: DiagnosisRecord) -> str:
    """Return the note for precision figures that come from a model that fails."""
    failed = [name for name, check in result.checks.items() if not check.passed]
    return (
        f"These figures rest on a model that fails its checks ({listing(failed, 4)}), so they may pool what "
        "differs. Mend the model before you quote them."
    )


def simulation(result: DiagnosisRecord, *, in_full: bool = False) -> str:
    """Return the sentence on the refits and the seed, and `in_full` how the refits ended and the bands."""
    seed = "" if result.seed is None else f", seed {result.seed}"
    rounded = f", rounded like the response to {result.rounding}" if result.rounding else ""
    words = f"{result.n_sim:,} refits to simulated data{rounded}{seed}."
    if result.n_failed:
        words += f" {failed_refits_note(result.n_failed)}"
    if in_full and result.n_singular:
        words += f" In {result.n_singular:,}, a variance came out as 0 or a correlation as ±1, as is usual."
    if in_full or (result.band, result.alpha) != ("exact", 0.05):
        words += f" Each band holds {formats.percent(1 - result.alpha)} of them (method: {result.band})."
    return words


def diagnosis_lines(result: DiagnosisRecord) -> dict[str, str]:
    """Return the `model_lines`, and those for the time and the dropout that the checks use."""
    dropout = result.dropout
    time = result.timeline or (dropout.attendance.time if dropout else None)
    if time is None:
        return model_lines(result.fit)
    order = (
        f", in the order {listing(time.labels, 4)}"
        if time.labels and len(time.labels) <= _MOST_ORDERED_TIMES
        else ""
    )
    found = " (found in the data; name another with time= or --time)" if time.source == "found" else ""
    lines = model_lines(result.fit) | {"Time": f"{time}{order}{found}"}
    return lines | {"Dropout": dropout_words(dropout)} if dropout else lines


def response_caution(result: DiagnosisRecord) -> str:
    """Return what stands above the verdict where no normal model suits the response, and otherwise ""."""
    if result.response_kind is None:
        return ""
    despite = " The PASS below does not show that a normal model suits it." if result.passed else ""
    return result.response_kind.words + despite


def notes(result: DiagnosisRecord, *, with_optimism: bool = True) -> list[str]:
    """Return the notes on a diagnosis and its fit, but for the `response_caution`."""
    optimism = result.optimism if with_optimism else None
    return list(filter(None, [*result.notes_on_checks, optimism, *fit_notes(result.fit)]))


def fit_notes(fit: FitRecord) -> tuple[str, ...]:
    """Return the notes on the table and then those on the fit, in the order in which rows were left out."""
    return (*table_notes(fit), *fit.notes)


def table_notes(fit: FitRecord) -> list[str]:
    """Return what reading the file left out or warned of, and the condition that chose the rows."""
    data = fit.data
    where = [f"Only the rows where {data.attrs['where']} were used."] if "where" in data.attrs else []
    return [*Conventions.of(data).reading_notes, *where]


def criteria(fit: FitRecord) -> str:
    """Return the line with the log-likelihood, AIC and BIC."""
    return f"Log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"


def standard_errors(fit: FitRecord, robust: bool) -> str:
    """Return the words for the kind of standard errors that a table has."""
    return f"robust by {fit.inference.cluster.name}" if robust else "Satterthwaite df"


def averaging(means: pd.DataFrame) -> str:
    """Return what a table of means does with the other predictors, as clauses that start with a comma."""
    held = listing(f"{name} = {formats.cell(value)}" for name, value in means.attrs["held_at"].items())
    over = listing(means.attrs["averaged_over"])
    return (f", averaged over {over}" if over else "") + (f", at {held}" if held else "")


def model_lines(fit: FitRecord) -> dict[str, str]:
    """Return the lines that describe a model and its data, by heading. Empty ones are left out."""
    spec, design = fit.spec, fit.design
    groups = [f"{len(group):,} levels of {name}" for name, group in design.groupings.items()]
    numeric = listing(design.numeric, 20)
    lines = {
        "Model": spec.formula,
        "Variance": spec.variance,
        "Correlation": spec.correlation,
        "Weights": spec.weights,
        "Start": ", ".join(f"{name} = {value:g}" for name, value in spec.start.items()),
        "Kinship": ", ".join(spec.kinship),
        "Data": ", ".join([f"{fit.n_obs:,} rows", *groups]) + f"; fitted by {fit.method.upper()}",
        "Numeric": f"{numeric} (taken as numbers; write factor(name) for a coded category)"
        if numeric
        else "",
        "Factors": listing((f"{factor.name} ({len(factor)} levels)" for factor in design.factors), 20),
    }
    return {heading: text for heading, text in lines.items() if text}
