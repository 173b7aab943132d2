"""The paragraph for a paper's methods and results, and the caption of its figure."""

import string

from lmmresid._version import __version__
from lmmresid.advice.explanation import Explanation
from lmmresid.advice.record import ImprovementRecord
from lmmresid.advice.sensitivity import ROBUST, WITHOUT_OUTLIERS, SensitivityRecord
from lmmresid.core.words import plural, spoken_list
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.errors import listing
from lmmresid.model import FitRecord
from lmmresid.wording import formats, sensitivity
from lmmresid.wording.sentences import checks_named, p_text

CITATION = (
    "Schützenmeister, A. & Piepho, H.-P. (2012). Residual analysis of linear mixed models using a simulation "
    "approach. Computational Statistics & Data Analysis 56, 1405–1416."
)
_MOST_PANELS = 4  # two by two still read at a journal's width
_USUAL_PANELS = (
    "conditional_qq",
    "variance_trend",
    "conditional_interval",
    "random_qq",
    "autocorrelation",
    "linearity",
)
_MOST_ROWS_NAMED, _MOST_ANALYSES = 5, 4  # named in a sentence
# What a reader is told of each kind of panel.
_SHOWS = {
    "conditional_qq": "normal quantile plot of the studentized conditional residuals",
    "conditional_interval": "studentized residuals, with the limits for outliers",
    "variance_trend": "absolute studentized residuals against the fitted values, with their trend",
    "autocorrelation": "correlation of the residuals by lag",
    "linearity": "residuals against the fitted values, with their trend",
    "missing_fixed": "evidence for further fixed terms, where 1 is expected",
    "missing_random": "evidence for further random terms, where 1 is expected",
    "unequal_variance": "evidence for unequal variances, where 1 is expected",
}
_CHANGES = {
    "transform": "modelled {}",
    "fixed": "added the fixed term {}",
    "random": "added the random term {}",
    "variance": "let the variance differ as {}",
    "correlation": "let the errors correlate as {}",
    "outlier": "gave less weight to {}",
}


def paper_checks(explained: Explanation) -> list[CheckRecord]:
    """Return the checks for a paper's figure: the usual ones, less the last where others show a cause."""
    result = explained.diagnosis
    usual = [check for name in _USUAL_PANELS for check in result.checks_named(name)[:1]]
    causes = [cause.check for cause in explained.causes if cause.check and cause.check.name in result.checks]
    chosen = list(dict.fromkeys([*causes, *usual, *result.checks.values()]))[:_MOST_PANELS]
    return sorted(chosen, key=lambda check: usual.index(check) if check in usual else len(usual))


def caption(explained: Explanation) -> str:
    """Return the caption of the paper's figure."""
    result = explained.diagnosis
    panels = [
        f"({letter}) {_SHOWS.get(check.family) or _lower(check.title)}"
        for letter, check in zip(string.ascii_lowercase, paper_checks(explained), strict=False)
    ]
    source = " The data are synthetic." if result.fit.is_synthetic else ""
    return (
        f"Residual checks of the model {result.fit.formula}: {'; '.join(panels)}. Shaded are simultaneous "
        f"{formats.percent(1 - result.alpha)} tolerance bands from {result.n_sim:,} simulations of the "
        f"fitted model; where there is a trend, the band is for that line. Diamonds mark what lies "
        f"outside.{source}"
    )


def diagnosis_paragraph(explained: Explanation, answer: SensitivityRecord | None = None) -> str:
    """Return the methods and the result of a diagnosis in plain prose, with the reference below."""
    result, found = explained.diagnosis, answer or explained.sensitivity
    sentences = [
        _model(result.fit),
        _method(result),
        _outcome(result, "The model"),
        *_causes(explained),
        _outliers(result),
    ]
    if result.optimism:
        sentences.append("The model was chosen on the same data, so this check is optimistic.")
    return _with_reference([*sentences, *(_conclusions(found) if found else [])])


def improvement_paragraph(better: ImprovementRecord, explained: Explanation) -> str:
    """Return the same for a search, with the changes that it made. `explained` is the final diagnosis."""
    if not better.steps:
        return diagnosis_paragraph(explained, better.sensitivity)
    made = spoken_list([_CHANGES[step.change.kind].format(step.change.term) for step in better.steps])
    final = _specified(better.fit)
    gave = "" if final == _specified(better.before.fit) else f", which gave {final}"
    sentences = [
        _model(better.before.fit),
        _method(better.before),
        _outcome(better.before, "This model"),
        f"Guided by the checks and by BIC, we then {made}{gave}.",
        _outcome(better.final, "The final model"),
        _outliers(better.final),
        f"The changes were chosen from {better.n_tried:,} models fitted to the same data, which the final "
        f"check and the intervals do not allow for.",
    ]
    return _with_reference([*sentences, *(_conclusions(better.sensitivity) if better.sensitivity else [])])


def _with_reference(sentences: list[str]) -> str:
    return f"{' '.join(filter(None, sentences))}\n\n{CITATION}"


def _specified(fit: FitRecord) -> str:
    spec = fit.spec
    given = {
        "the variance function": spec.variance,
        "the error correlation": spec.correlation,
        "the weights": spec.weights,
    }
    options = [f"{name} {value}" for name, value in given.items() if value]
    return f"{fit.formula} with {spoken_list(options)}" if options else fit.formula


def _model(fit: FitRecord) -> str:
    kind = "linear mixed model" if fit.n_covariance_parameters else "linear model"
    data = f"{fit.n_obs:,} {'synthetic ' if fit.is_synthetic else ''}observations"
    method = fit.method.upper() if fit.n_covariance_parameters else "least squares"
    words = f"We fitted the {kind} {_specified(fit)} by {method} to {data}."
    if dropped := list(fit.data.index[list(fit.spec.dropped)]):
        words += (
            f" We had removed {plural(len(dropped), 'observation')} ({listing(dropped, _MOST_ROWS_NAMED)})."
        )
    if shifts := fit.spec.shifts_in_use:
        words += f" It gave less weight to {listing([one.name for one in shifts], _MOST_ROWS_NAMED)}."
    return words


def _method(result: DiagnosisRecord) -> str:
    seed = "" if result.seed is None else f", seed {result.seed}"
    words = (
        f"We checked its assumptions with simultaneous {formats.percent(1 - result.alpha)} tolerance bands "
        f"for the residuals, from {result.n_sim:,} data sets that were simulated from the model and refitted "
        f"(Schützenmeister & Piepho, 2012; lmmresid {__version__}{seed})."
    )
    if (dropout := result.dropout) and not dropout.hindrance:
        attendance = dropout.attendance
        words += (
            f" The simulations allowed for the early end of {attendance.n_left:,} of "
            f"{len(attendance.subjects):,} series, taken as missing at random."
        )
    return words


def _outcome(result: DiagnosisRecord, subject: str) -> str:
    test = f"the joint test of {plural(len(result.checks), 'check')} ({p_text(result.p_value)})"
    kind = ""
    if result.response_kind and result.needs_other_model:
        kind = f" The response is not of a kind that a normal model suits ({result.response_kind.name})."
    if result.passed:
        return f"{subject} passed {test}.{kind}"
    structure, words = result.structure, f"{subject} failed {test}"
    if structure.passed is False:
        words += f", and so did its mean and covariance structure alone ({p_text(structure.p_value)})"
    elif structure.passed:
        words += (
            f", but its mean and covariance structure passed when normality was not assumed "
            f"({p_text(structure.p_value)})"
        )
    return f"{words}.{kind}"


def _causes(explained: Explanation) -> list[str]:
    interval = explained.diagnosis.interval
    shown = [cause.check for cause in explained.causes if cause.check and cause.check is not interval]
    if explained.obstacle in ("skewed", "heavy tails"):
        return [f"The errors {'were skewed' if explained.obstacle == 'skewed' else 'had heavy tails'}."]
    titles = [check.title for check in shown]
    return [f"The clearest evidence came from {checks_named(titles)}."] if titles else []


def _outliers(result: DiagnosisRecord) -> str:
    count = len(result.outliers)
    if not count:
        further = "further " if result.fit.spec.shifts_in_use else ""
        return f"No {further}observation lay outside the limits for outliers."
    rows = listing(result.outliers.index, _MOST_ROWS_NAMED)
    return (
        f"Outside the limits for outliers lay {plural(count, 'observation')} "
        f"({'row' if count == 1 else 'rows'} {rows}), which {'was' if count == 1 else 'were'} kept."
    )


def _conclusions(found: SensitivityRecord) -> list[str]:
    """Return the sentences on whether the conclusions hold, and the estimate that the user asked for."""
    if found.table.empty or len(found.analyses) < 2:
        return []
    others = [one.clause for one in list(found.analyses.values())[1:]]
    if len(others) > _MOST_ANALYSES:
        plain = [found.analyses[name].clause for name in (ROBUST, WITHOUT_OUTLIERS) if name in found.analyses]
        others = [*plain, f"in {len(others) - len(plain)} other ways"]
    sentences = [sensitivity.finding(found)]
    if not all(clause.lower() in sentences[0].lower() for clause in others):
        sentences.insert(0, f"We repeated the analysis {spoken_list(others)}.")
    if found.question.is_chosen or found.answer != "holds":
        sentences.append(sensitivity.estimates_in_prose(found))
    return sentences


def _lower(title: str) -> str:
    return title[:1].lower() + title[1:]
