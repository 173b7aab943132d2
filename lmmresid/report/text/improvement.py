"""The search for a better model as text."""

from dataclasses import replace

from lmmresid.advice.explanation import Explanation
from lmmresid.advice.record import ImprovementRecord
from lmmresid.report.text.diagnosis import (
    caution_section,
    checks_in_short,
    diagnosis_summary,
    failed_findings,
)
from lmmresid.report.text.frames import table
from lmmresid.report.text.layout import headed_lines, notes_section, paragraphs, wrapped
from lmmresid.report.text.outliers import MOST_NAMED, downweighted_section
from lmmresid.report.text.sensitivity import sensitivity_section
from lmmresid.wording import advice, sentences
from lmmresid.wording.calls import Shell, final_model
from lmmresid.wording.dropout import dropout_words


def improvement_summary(
    better: ImprovementRecord, *, details: Explanation | None = None, shell: Shell | None = None
) -> str:
    """Return a search as text. With the final model's `details`, its whole summary follows."""
    result = better.diagnosis
    fault = [] if result.passed or details else [wrapped(sentences.what_fails(result))]
    parts = [caution_section(result), [wrapped(advice.outcome(better)), *fault, wrapped(better.stopped)]]
    if better.sensitivity:
        parts.append(
            sensitivity_section(
                better.sensitivity,
                verbose=details is not None,
                passed=better.before.passed,
                in_shell=bool(shell),
            )
        )
    if code := advice.model_to_report(better, shell):
        parts.append(["Model to report", f"  {code}"])
    if better.steps:
        parts += [
            _changes_section(better),
            [] if details else downweighted_section(result, MOST_NAMED),
            ["Final model", f"  {final_model(result, shell)}"],
            _impact_section(better),
        ]
    elif words := advice.taken_back(better):
        parts.append([wrapped(words)])
    if details:  # the search has its own answer, and a second would only confuse
        in_full = diagnosis_summary(
            replace(details, sensitivity=None), verbose=True, shell=shell, with_caution=False
        )
        return paragraphs(*parts, [in_full])
    if not result.passed:
        parts.append(["Still failing", *failed_findings(result)])
    lines = {} if result.passed else {"Checks": checks_in_short(result, shell)}
    lines |= {"Dropout": dropout_words(result.dropout)} if result.dropout else {}
    return paragraphs(
        *parts,
        headed_lines(lines | {"Simulation": sentences.simulation(result)}),
        notes_section(sentences.notes(result, with_optimism=False)),
    )


def _changes_section(better: ImprovementRecord) -> list[str]:
    lines = [f"Changes ({advice.GAIN})", table(advice.trail_cells(better))]
    if words := advice.taken_back(better):
        lines.append(wrapped(words, "  "))
    return lines


def _impact_section(better: ImprovementRecord) -> list[str]:
    """Return the lines on the fixed effects before and after, or none for a model without any."""
    shown = advice.impact_cells(better)
    if shown.cells.empty:
        return []
    lines = [f"Before and after{advice.impact_key(better)}", table(shown.cells)]
    if shown.omitted:
        lines.append(f"  ... and {shown.omitted:,} more terms, which move less")
    words = advice.impact_words(better)
    return [*lines, wrapped(words, "  ")] if words else lines
