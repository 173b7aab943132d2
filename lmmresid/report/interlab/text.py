"""A study for the terminal."""

from dataclasses import replace

from lmmresid.interlaboratory import StudyRecord
from lmmresid.interlaboratory.standing import IN_ORDER
from lmmresid.report.interlab import tables
from lmmresid.report.text.layout import notes_section, paragraphs, wrapped
from lmmresid.wording import interlab_sentences as wording

_MOST_ROWS = 5  # of laboratories and of flags, so that a large study stays short; "What to do" names them all


def study_summary(study: StudyRecord, *, flags: bool = False) -> str:
    """Return a study as text. With `flags`, the next step is spelled for the command line."""
    steps = []
    for advice, code in wording.next_steps(study, flags=flags):
        steps += [wrapped(advice, "  - "), *([f"    {code}"] if code else [])]
    # Code that is wrapped would not run, so that note is given among the steps.
    notes = [note for note in study.notes_without_censoring if note not in study.cautions]
    synthetic = " These are synthetic data." if study.synthetic else ""
    standing = tables.standing(study)
    rest = standing.table.columns[1].cells[_MOST_ROWS:]
    in_order = "all" if set(rest) == {IN_ORDER} else rest.count(IN_ORDER) or "none"
    has_own_values = (study.robust[["assigned_from", "sigma_from"]] == "organizer").any(axis=None)
    report = "--report FILE" if flags else "to_html"
    return paragraphs(
        [wrapped(caution, "Warning: ") for caution in study.cautions],
        [
            *([wrapped(study.title)] if study.title else []),
            wrapped(f"{wording.description(study)}.{synthetic}"),
            wrapped(
                f"To ISO 5725, ASTM E691 and ISO 13528; {wording.simulation(study)}. The report ({report}) "
                "explains the tables, and adds confidence limits and all z-scores."
            ),
        ],
        [wrapped(f"{wording.standards_result(study)} {wording.scope(study)}")],
        _section_lines(_first_rows(standing), f"more, {in_order} in order"),
        [
            wrapped(f"{wording.verdict(study)} {wording.explanation(study)}"),
            *(wrapped(finding, "  - ") for finding in wording.lab_findings(study)),
        ],
        _section_lines(_first_rows(tables.flags(study))),
        [
            *_section_lines(tables.precision_in_one_row(study)),
            *(wrapped(sentence, "  ") for sentence in wording.precision_in_words(study)[:1]),
        ],
        *map(_section_lines, [tables.by_reml(study), *tables.exclusions(study)]),
        _section_lines(tables.targets(study)) if has_own_values else [],
        notes_section(notes),
        ["What to do", *steps] if steps else [],
    )


def _first_rows(section: tables.Section) -> tables.Section:
    return replace(section, reading="", table=section.table.head(_MOST_ROWS))


def _section_lines(section: tables.Section, more: str = "more") -> list[str]:
    """Return a table between its title and how to read it, or nothing if it has no rows."""
    if not section.table.rows:
        return []
    lines = [section.title, section.table.as_text(more)]
    if section.reading:
        lines.append(wrapped(section.reading, "  "))
    return lines
