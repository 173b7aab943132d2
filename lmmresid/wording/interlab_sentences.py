"""The sentences about a study that the text and the page share."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from lmmresid.core.words import plural
from lmmresid.errors import listing
from lmmresid.interlaboratory import StudyRecord
from lmmresid.interlaboratory.scores import UNSATISFACTORY
from lmmresid.interlaboratory.standing import graded_flags, standings, unusual_labs
from lmmresid.wording.formats import percent, study_figure
from lmmresid.wording.sentences import p_text

METHOD = (
    "Precision and outlier tests to ISO 5725-2 and ASTM E691, robust figures to ISO 5725-5 (Algorithms A and "
    "S), and z-scores to ISO 13528"
)
_MOST_EXAMPLES = 3  # of exclusions; the steps before them name every cell


class Step(NamedTuple):
    """A piece of advice, with the argument or the flags that carry it out, if any."""

    advice: str
    code: str = ""


def standards_result(study: StudyRecord) -> str:
    """Return what the standards' own tests find, with the laboratories."""
    if study.cells[["h", "k"]].isna().all(axis=None):
        return "The standards' tests could not be made."
    flags = graded_flags(study)
    outliers = _cells_of(flag for flag in flags if flag["iso"] == "outlier")
    stragglers = _cells_of(flag for flag in flags if flag["iso"] == "straggler") - outliers
    e691 = _cells_of(flag for flag in flags if flag["e691"])

    def counted(cells: set[tuple[Any, Any]], noun: str) -> str:
        labs = [lab for lab in study.labs.index if any(lab == own for _, own in cells)]
        return f"{plural(len(cells), noun)} ({_labs_named(labs, 3)})" if cells else f"no {noun}"

    return (
        f"ISO 5725-2 finds {counted(outliers, 'outlier')} and {counted(stragglers, 'straggler')}. "
        f"ASTM E691 flags {counted(e691, 'cell')}."
    )


def scope(study: StudyRecord) -> str:
    """Return the sentences on the materials without figures, and on what was excluded."""
    sentences = []
    if missed := listing(study.precision.index[study.precision["mean"].isna()]):
        sentences.append(f"Material {missed} could not be evaluated; see the notes.")
    excluded = len(study.excluded)
    sentences.append(
        f"Excluded on request: {plural(excluded, 'cell')}." if excluded else "Nothing was excluded."
    )
    return " ".join(sentences)


def verdict(study: StudyRecord) -> str:
    """Return the headline of a study, which names the laboratories that stand out."""
    if math.isnan(study.p_value):
        return "The laboratories could not be checked against each other."
    labs = [row["lab"] for row in standings(study) if row["outside"]]  # a list cut short keeps the worst
    if not labs:
        who = "No laboratory stands"
    elif len(labs) == 1:
        who = f"Laboratory {labs[0]} stands"
    else:
        who = f"Laboratories {listing(labs)} stand"
    return f"{who} out from the others ({p_text(study.p_value)} over the whole study)."


def explanation(study: StudyRecord) -> str:
    """Return the sentences on how many flags were raised, and how many the bands confirm."""
    flags = study.flags
    raised = flags[flags["marks"] != ""]
    if not len(raised):
        return "" if math.isnan(study.p_value) else "The standards' limits raise no flag."
    more = len(flags) - len(raised)
    return (
        f"The standards' limits test each cell on its own, and raise {plural(len(raised), 'flag')}, counting "
        "those of h and k at 5%. Some are chance. The simultaneous bands, which a clean study leaves only "
        f"{percent(study.alpha)} of the time, confirm {raised['survives'].sum() or 'none'}"
        f"{f', and find {more} more' if more else ''}."
    )


def measurand(study: StudyRecord) -> str:
    """Return the analytes with their unit."""
    return listing(study.precision["analyte"].unique(), 12) + (f", in {study.unit}" if study.unit else "")


def extent(study: StudyRecord) -> str:
    """Return the numbers of results, laboratories and materials."""
    return (
        f"{plural(int(study.cells['n'].sum()), 'result')} "
        f"from {plural(len(study.labs), 'laboratory', 'laboratories')} on "
        f"{plural(int(study.precision['mean'].count()), 'material')}"
    )


def description(study: StudyRecord) -> str:
    """Return the analytes with the numbers of results, laboratories and materials."""
    analytes = listing(study.precision["analyte"].unique(), 4)
    unit = f" ({study.unit})" if study.unit else ""
    return f"{analytes}{unit}: {extent(study)}"


def simulation(study: StudyRecord) -> str:
    """Return the words for the bands, the simulated studies and the seed."""
    seed = "" if study.seed is None else f", seed {study.seed}"
    return f"{percent(1 - study.alpha)} bands from {study.n_sim:,} simulated studies{seed}"


def precision_in_words(study: StudyRecord) -> list[str]:
    """Return for each material how far two results may lie apart, within a laboratory and between two."""
    unit = f" {study.unit}" if study.unit else ""
    sentences = []
    rows = zip(study.precision.reset_index().to_dict("records"), study.robust.to_dict("records"), strict=True)
    for row, robust in rows:
        parts = []
        for limit, source in (
            ("r", "one laboratory (repeatability"),
            ("R", "two laboratories (reproducibility"),
        ):
            if not math.isnan(row[limit]):
                sd = f"s_{limit}"
                differs = sd in robust["differs"].split(", ")
                aside = f"; robustly {study_figure(row[limit] * robust[sd] / row[sd])}" if differs else ""
                parts.append(f"{study_figure(row[limit])}{unit} if from {source}{aside})")
        if parts:
            sentences.append(
                f"On {material_name(row['material'])}, 95% of the time, two results differ by less than "
                f"{', and '.join(parts)}."
            )
    return sentences


def material_name(label: Any) -> str:
    """Return a material's label, after the word if it is a number that could be a laboratory's or a count."""
    return f"material {label}" if str(label).replace(".", "").isdigit() else str(label)


def size_of_flag(flag: dict[Any, Any]) -> str:
    """Return how far out a flagged cell is. Beside a worse cell, its own h or k would understate that."""
    is_robust = not math.isnan(flag["robust_value"])
    size = abs(flag["robust_value"] if is_robust else flag["value"])
    figure = study_figure(size, digits=2)
    if flag["finding"] == "noisy":
        return f"{figure} times the {'usual' if is_robust else 'pooled'} spread"
    side = "above" if flag["finding"] == "high" else "below"
    return f"{figure} sd {side} the {'others' if is_robust else 'mean'}"


def grade_of_flag(flag: dict[Any, Any]) -> str:
    """Return the standards' words for a flagged cell, or else the limit that its h or k exceeds."""
    words = [f"ISO {flag['iso']}"] if flag["iso"] else []
    if flag["e691"]:
        words.append("ASTM flag")
    return ", ".join(words) or flag["marks"] or "none"


def lab_findings(study: StudyRecord) -> list[str]:
    """Return the sentences on the laboratories across the materials, or none if they were not compared."""
    labs = study.labs
    found = []
    for lab, row in unusual_labs(study).iterrows():
        if row["bias"]:
            found.append(
                f"Laboratory {lab} is {row['bias']} across the materials (mean h {row['mean_h']:.2f})."
            )
        if row["noisy"]:
            found.append(f"Laboratory {lab} is noisy across the materials (mean k {row['mean_k']:.2f}).")
    if labs[["mean_h", "mean_k"]].isna().all(axis=None):
        return []
    found = found or ["No laboratory stands out as high, low or noisy across the materials."]
    sides = {side: labs.index[(labs["leans"] == side) & (labs["bias"] == "")] for side in ("high", "low")}
    if leaning := "; ".join(f"{listing(names)} ({side})" for side, names in sides.items() if len(names)):
        found.append(
            f"Mostly on one side of the others, but not far from them: laboratory {leaning}. "
            "That is common, and is part of s_L."
        )
    return found


def next_steps(study: StudyRecord, *, flags: bool) -> list[Step]:
    """Return what to do. The code is an argument, or with `flags` the flags. Every flagged cell is named."""
    exclusions = study.exclusions
    write = exclusions.as_flags if flags else exclusions.as_python
    steps = []
    if exclusions.censored:
        advice = f"To get figures without the cells that have a censored result, {'add' if flags else 'use'}:"
        steps.append(Step(advice, write(exclusions.censored)))
    graded = graded_flags(study)
    labs = list(unusual_labs(study).index)
    confirmed = [flag for flag in graded if flag["survives"]]
    named = _cells_of(confirmed)
    outliers = [flag for flag in graded if flag["is_outlier"] and not _cells_of([flag]) <= named]
    named |= _cells_of(outliers)
    if confirmed or labs:
        steps.append(
            Step(
                f"Ask these first for a cause, since they are outside the bands: {_by_lab(confirmed, labs)}."
            )
        )
    if outliers:
        steps.append(
            Step(
                f"Look into the {'other ' if confirmed else ''}outliers and ASTM flags, as the "
                f"standards require, though they may be chance: {_by_lab(outliers)}."
            )
        )
    poor = study.scores[study.scores["rating"] == UNSATISFACTORY].reset_index().to_dict("records")
    if poor := [score for score in poor if not _cells_of([score]) <= named]:
        steps.append(Step(f"Tell these of an unsatisfactory z-score: {_by_lab(poor)}."))
    cells = [
        exclusions.item(one["lab"], one["material"]) for one in confirmed + outliers if one["lab"] not in labs
    ]
    if items := list(dict.fromkeys([*map(str, labs), *cells])):
        reason = "each with a --reason after it" if flags else "as a dict with your reasons"
        advice = f"To leave out those that have a cause, name them, {reason}. For example:"
        steps.append(Step(advice, write(items[:_MOST_EXAMPLES])))
    return steps


def _cells_of(rows: Iterable[dict[Any, Any]]) -> set[tuple[Any, Any]]:
    return {(row["material"], row["lab"]) for row in rows}


def _labs_named(labs: list[Any], most: int) -> str:
    if len(labs) > most:
        return f"in {len(labs)} laboratories"
    return f"{'laboratory' if len(labs) == 1 else 'laboratories'} {listing(labs)}"


def _by_lab(rows: Iterable[dict[Any, Any]], throughout: Iterable[Any] = ()) -> str:
    """Return each laboratory with the materials of its `rows`. Some stand out `throughout` the study."""
    materials: dict[Any, list[str]] = {}
    for row in rows:
        materials.setdefault(row["lab"], []).append(material_name(row["material"]))
    for lab in throughout:
        materials.setdefault(lab, []).append("across the materials")
    named = "; ".join(f"{lab} ({', '.join(dict.fromkeys(own))})" for lab, own in materials.items())
    return f"{'laboratory' if len(materials) == 1 else 'laboratories'} {named}"
