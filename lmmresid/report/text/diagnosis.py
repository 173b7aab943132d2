"""A diagnosis as text: its verdict, causes, advice and checks."""

from collections.abc import Sequence

from lmmresid.advice.explanation import Cause, Explanation, standing_failures, telling_first
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.errors import listing
from lmmresid.report.text.frames import MOST_ROWS
from lmmresid.report.text.layout import Text, headed_lines, notes_section, paragraphs, wrapped
from lmmresid.report.text.outliers import downweighted_section, outliers_section, worst_outliers
from lmmresid.report.text.sensitivity import sensitivity_section
from lmmresid.wording import advice, sentences
from lmmresid.wording.calls import Shell

_MOST_OFFERS = 2  # in the short summary; the verbose one has them all
_MOST_FAILURES = 3  # named in the short summary
_MOST_FINDINGS = 3  # after a search; one fault fails several checks
# The short summary keeps the lines on what was read from the data, and so could be mistaken.
_SHORT_LINES = ("Checks", "Data", "Numeric", "Time", "Dropout", "Simulation")


def diagnosis_summary(
    explained: Explanation, *, verbose: bool = False, shell: Shell | None = None, with_caution: bool = True
) -> str:
    """Return a diagnosis as text. With a `shell`, next steps are spelled for the command line."""
    result = explained.diagnosis
    headline = [wrapped(sentences.verdict(result))]
    if explained.structure:
        headline.append(wrapped(sentences.structure_verdict(result, explained.structure)))
    if verbose or result.is_slight or not explained.causes:
        headline.append(wrapped(sentences.explanation(result)))
    outlying = [] if verbose or result.passed else worst_outliers(result)
    found = explained.sensitivity
    answer = (
        sensitivity_section(found, verbose=verbose, passed=result.passed, in_shell=bool(shell))
        if found
        else []
    )
    parts = [headline, answer, _causes_section(explained.causes, result.interval, outlying)]
    if not result.passed:
        parts.append(_advice_section(explained, shell, None if verbose else _MOST_OFFERS))
    lines = sentences.diagnosis_lines(result) | {"Simulation": sentences.simulation(result, in_full=True)}
    if verbose:
        parts += [
            ["Checks", *_all_findings(result)],
            outliers_section(result),
            downweighted_section(result, MOST_ROWS),
            headed_lines(lines),
        ]
    else:
        lines |= {"Checks": checks_in_short(result, shell), "Simulation": sentences.simulation(result)}
        parts.append(headed_lines({name: lines[name] for name in _SHORT_LINES if name in lines}))
    caution = caution_section(result) if with_caution else []
    return paragraphs(caution, *parts, notes_section(sentences.notes(result)))


def caution_section(result: DiagnosisRecord) -> list[str]:
    """Return the lines on a response that no normal model suits, or none."""
    return [wrapped(sentences.response_caution(result))] if result.response_kind else []


def prose(paragraph: str, caption: str) -> str:
    """Return the text for a paper. Its lines are not broken, so that it can be pasted."""
    return paragraphs(["For a paper", paragraph], ["Caption for --layout paper", caption])


def check_summary(check: CheckRecord) -> str:
    """Return one line with a check's status and finding."""
    return Text(
        f"{check.name} {sentences.check_status(check)} ({sentences.p_text(check.p_value)}): {check.finding}"
    )


def failed_findings(result: DiagnosisRecord) -> list[str]:
    """Return the most telling findings of the failed checks, or else why the verdict fails without one."""
    causes = [Cause.of(check) for check in telling_first(standing_failures(result))[:_MOST_FINDINGS]]
    lines = [] if causes else [wrapped(sentences.explanation(result), "  ")]
    return lines + _cause_lines(causes, result.interval, worst_outliers(result))


def _failures(result: DiagnosisRecord) -> list[CheckRecord]:
    """Return the checks that fail, but for those that do so only because the data are not normal."""
    return [check for check in result.without_excused().checks.values() if not check.passed]


def _excused_lines(result: DiagnosisRecord) -> list[str]:
    names = [check.name for check in result.excused() if result.only_normality_fails]
    return [wrapped(f"Failed {sentences.EXCUSED}: {', '.join(names)}.", "  ")] if names else []


def _causes_section(causes: Sequence[Cause], interval: CheckRecord, rows: list[str]) -> list[str]:
    heading = ["Likely causes" if len(causes) > 1 else "Likely cause"] if causes else []
    return heading + _cause_lines(causes, interval, rows)


def _cause_lines(causes: Sequence[Cause], interval: CheckRecord, rows: list[str]) -> list[str]:
    """Return the causes, with the outlying `rows` below the one that speaks of them, or else at the end."""
    lines = [wrapped(cause.words, "  - ") for cause in causes]
    at = next((at for at, cause in enumerate(causes, 1) if cause.check is interval), len(causes))
    return [*lines[:at], *rows, *lines[at:]]


def _advice_section(explained: Explanation, shell: Shell | None, most: int | None) -> list[str]:
    """Return the lines of "What to try", with at most so many offers."""
    offers = advice.suggestions(explained, shell, most)
    lines = [f"What to try (each was fitted; {advice.GAIN})" if offers else "What to try"]
    for number, offer in enumerate(offers, 1):
        lines += [wrapped(offer.words, f"  {number}. "), f"       {offer.code}"]
    return [*lines, wrapped(advice.outlook(explained, shell), "  ")]


def checks_in_short(result: DiagnosisRecord, shell: Shell | None) -> str:
    """Return which checks fail and which could not be made, and how to see them all."""
    failed = [check.name for check in telling_first(result.checks.values()) if not check.passed]
    standing = {check.name for check in standing_failures(result)}
    failed.sort(key=lambda name: name not in standing)
    words = "none fails"
    if failed:
        names = listing(failed, _MOST_FAILURES)
        if 0 < len(standing) < len(failed):  # those that the second verdict clears would seem to deny it
            named = failed[: min(len(standing), _MOST_FAILURES)]
            names = f"{', '.join(named)} and {len(failed) - len(named)} more"
        words = f"{len(failed)} of {len(result.checks)} failing: {names}"
    if result.skipped:
        words += f"; not made: {listing(result.skipped, _MOST_FAILURES)}"
    return f"{words} (see {'--verbose' if shell else 'summary(verbose=True)'})"


def _all_findings(result: DiagnosisRecord) -> list[str]:
    """Return every check's finding, the checks that were skipped, and what the failures usually mean."""
    checks = list(result.checks.values())
    remarks = [f"{check.name}: {check.panel.meaning}" for check in _failures(result)]
    if confounding := sentences.confounding(result):
        remarks.append(confounding)
    skipped = _skipped_lines(result, _name_width(checks))
    return [
        *_findings(checks),
        *_excused_lines(result),
        *skipped,
        *(wrapped(remark, "  - ") for remark in remarks),
    ]


def _findings(checks: list[CheckRecord]) -> list[str]:
    return [wrapped(check.finding, status) for check, status in zip(checks, _statuses(checks), strict=True)]


def _statuses(checks: list[CheckRecord]) -> list[str]:
    """Return "pass" or "FAIL" with the name and the p-value of each check, padded to line up."""
    width = _name_width(checks)
    return [
        f"  {'pass' if check.passed else 'FAIL'}  {check.name:{width}}  {sentences.p_text(check.p_value):12}"
        for check in checks
    ]


def _name_width(checks: list[CheckRecord]) -> int:
    return max((len(check.name) for check in checks), default=0)


def _skipped_lines(result: DiagnosisRecord, width: int) -> list[str]:
    return [wrapped(reason, f"  skip  {name:{width}}  ") for name, reason in result.skipped.items()]
