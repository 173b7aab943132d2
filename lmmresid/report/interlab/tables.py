"""A study's tables as text, for the terminal and the page alike."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmmresid.core.slices import chunks
from lmmresid.interlaboratory import StudyRecord
from lmmresid.interlaboratory.estimates import MEASURES, REML_COLUMNS
from lmmresid.interlaboratory.standard_tests import TESTS
from lmmresid.interlaboratory.standing import graded_flags, standings
from lmmresid.model.precision.estimation import LIMIT_FACTOR
from lmmresid.report.table import Column, Table
from lmmresid.wording import formats, interlab_sentences
from lmmresid.wording.formats import study_figure

_STARS = {"": "", "straggler": "*", "outlier": "**", "5%": "*", "1%": "**", "0.5%": "***"}
_HEADINGS = {"mean": "Mean", "cv_r": "CV_r %", "cv_R": "CV_R %"}
_PRECISION_HEADINGS = ["Labs", *(_HEADINGS.get(name, name) for name in MEASURES)]
_SCORE_STARS = {"questionable": "*", "unsatisfactory": "**"}
_BUILT_ON = {"s_r": ("s_r", "r", "cv_r"), "s_R": ("s_R", "R", "cv_R")}
RATING_RULE = (
    "z = (mean − assigned value) / sigma. It is satisfactory up to 2, questionable below 3, and else "
    "unsatisfactory."
)
_MATERIALS_PER_FORM = 9  # more columns would not fit across a printed page


@dataclass(frozen=True)
class Section:
    """A table with its title. `reading` says how to read it, and may be empty."""

    title: str
    reading: str
    table: Table


def standing(study: StudyRecord) -> Section:
    """Return every laboratory's standing, worst first."""
    counts = {
        "outliers": "Outliers",
        "stragglers": "Stragglers",
        "e691": "ASTM",
        "unsatisfactory": "|z|≥3",
        "questionable": "2<|z|<3",
    }
    if len(study.excluded):
        counts["excluded"] = "Excluded"
    labs = standings(study)
    rows = (
        [row["lab"], row["standing"], *(row[name] or "·" for name in counts), _score(row["worst_z"])]
        for row in labs
    )
    table = _table(["Laboratory", "Standing"], [*counts.values(), "Worst z"], rows)
    return Section(
        "Each laboratory's standing, worst first",
        "The counts are of cells; a cell is one laboratory's results on one material. Outliers (1%) and "
        "stragglers (5%) are by Cochran's and Grubbs' tests, and ASTM flags h or k at 0.5%. A z-score of 3 "
        "or more is unsatisfactory, and one over 2 questionable.",
        _with_words(table, "in", [row["worst_material"] for row in labs]),
    )


def precision(study: StudyRecord) -> Section:
    """Return the precision of each material, and under it the robust figures."""
    rows, remarks = [], []
    for (label, row), (_, robust) in zip(_records(study.precision), _records(study.robust), strict=True):
        rows.append([label, *_marked_figures(row, robust)])
        differs = filter(None, robust["differs"].split(", "))
        ratios = [f"{name} {study_figure(row[name] / robust[name], digits=2)}×" for name in differs]
        remarks.append(", ".join(ratios))
        if not math.isnan(robust["mean"]):
            limits = {"r": LIMIT_FACTOR * robust["s_r"], "R": LIMIT_FACTOR * robust["s_R"]}
            rows.append(["\N{NO-BREAK SPACE} robust", "", *_figures(robust | limits)[1:]])
            remarks.append("")
    table = _table(["Material"], _PRECISION_HEADINGS, rows)
    reading = (
        "s_r is the standard deviation within a laboratory (repeatability), s_L that between laboratories, "
        "and s_R both together (reproducibility). r and R are the limits for the difference of two results. "
        "A few stray laboratories hardly move the robust figures."
    )
    if any(remarks):
        table = _with_words(table, "Against robust", remarks)
        reading += " ▲ is far above the robust figure, so it describes those few more than the method."
    return Section(f"Precision, in {study.unit}" if study.unit else "Precision", reading, table)


def precision_in_one_row(study: StudyRecord) -> Section:
    """Return the precision of each material, with the robust s_r and s_R each beside the classical one."""
    names = ["n_labs", *MEASURES]

    def beside(cells: Sequence[str], robust: dict[str, str]) -> list[str]:
        pairs = zip(cells, map(robust.get, names), strict=True)
        return [cell for pair in pairs for cell in pair if cell is not None]

    rows = [
        [
            label,
            *beside(_marked_figures(row, robust), {name: study_figure(robust[name]) for name in _BUILT_ON}),
        ]
        for (label, row), (_, robust) in zip(_records(study.precision), _records(study.robust), strict=True)
    ]
    reading = "s_r is repeatability, s_R reproducibility, and s_L the part between laboratories."
    if study.robust["differs"].any():
        reading += " ▲ is far above the robust figure, owing to a few stray laboratories."
    table = _table(["Material"], beside(_PRECISION_HEADINGS, dict.fromkeys(_BUILT_ON, "robust")), rows)
    return Section(f"Precision, in {study.unit}" if study.unit else "Precision", reading, table)


def brief_precision(study: StudyRecord) -> Section:
    """Return s_r and s_R, classical and robust, in one row for each material."""
    rows = (
        [label, row["n_labs"], *(study_figure(one[name]) for name in ("s_r", "s_R") for one in (row, robust))]
        for (label, row), (_, robust) in zip(_records(study.precision), _records(study.robust), strict=True)
    )
    return Section(
        "The study's precision",
        "Standard deviations within a laboratory (repeatability) and across all of them (reproducibility). "
        "A few stray laboratories can inflate a figure, but hardly the robust one beside it.",
        _table(["Material"], ["Labs", "Repeatability", "robust", "Reproducibility", "robust"], rows),
    )


def confidence_limits(study: StudyRecord) -> Section:
    """Return the confidence limits of the precision."""
    rows = _records(study.precision)
    limited = ("s_r", "s_L", "s_R", "R")
    return Section(
        f"{formats.percent(1 - study.alpha)} confidence limits",
        "",
        _table(
            ["Material"],
            limited,
            ([label, *(_confidence_limits(row, m) for m in limited)] for label, row in rows),
        ),
    )


def by_reml(study: StudyRecord) -> Section:
    """Return the REML estimates, without rows unless they were asked for."""
    rows = _records(study.precision) if REML_COLUMNS[0] in study.precision else []
    return Section(
        "By REML",
        "These differ from the standards' figures only for unequal replicates or a variance set to zero.",
        _table(
            ["Material"], _PRECISION_HEADINGS[1:5], ([label, *_figures(row, "reml_")] for label, row in rows)
        ),
    )


def exclusions(study: StudyRecord) -> Iterator[Section]:
    """Yield the cells that were excluded, each with its reason, and the precision before and after."""
    after = dict(_records(study.precision))
    cells = []
    for (material, lab), row in _records(study.excluded):
        mean = study_figure(row["mean"], beside=after[material]["s_R"])
        cells.append([material, lab, str(row["n"]), mean, study_figure(row["sd"])])
    table = _table(["Material", "Laboratory"], ["Results", "Mean", "SD"], cells)
    reasons = [" ".join(reason.split()) or "none given" for reason in study.excluded["reason"]]
    yield Section("Excluded on request", "", Table([*table.columns, Column("Reason", reasons)]))
    both = []
    for material, before in _records(study.before):
        both.append([material, "before", *_figures(before)])
        both.append([material, "after", *_figures(after[material])])
    yield Section("Before and after the exclusions", "", _table(["Material", ""], _PRECISION_HEADINGS, both))


def flags(study: StudyRecord) -> Section:
    """Return the cells that the standards or the bands flag, worst first."""
    rows = (
        [
            flag["lab"],
            flag["material"],
            f"{flag['finding']}: {interlab_sentences.size_of_flag(flag)}",
            interlab_sentences.grade_of_flag(flag),
            "yes" if flag["survives"] else "no",
        ]
        for flag in graded_flags(study)
    )
    return Section(
        "Flagged cells",
        "A flag is confirmed if the cell is outside the simultaneous bands. Sizes are measured against the "
        "three quarters of the laboratories that agree best, where there are four or more.",
        _table(["Laboratory", "Material", "Is", "By the standards", "Confirmed"], [], rows),
    )


def targets(study: StudyRecord) -> Section:
    """Return what each material is scored against, and whether that makes its scores weak."""
    sources = dict(_records(study.robust))
    first = study.scores[study.scores["rating"] != ""].groupby(level="material", sort=False).head(1)
    rows, remarks = [], []
    for (material, _), row in _records(first):
        assigned = study_figure(row["assigned"], beside=row["sigma"])
        rows.append([material, assigned, study_figure(row["u"]), study_figure(row["sigma"])])
        own = sources[material]
        given = [name for name in ("assigned", "sigma") if own[f"{name}_from"] == "organizer"]
        source = f"organizer's {' and '.join(given)}".replace("assigned", "value") if given else "robust"
        remarks.append(f"{source}; weak, see the notes" if own["weak"] else source)
    table = _table(["Material"], ["Assigned value", "Its uncertainty", "Sigma"], rows)
    return Section(
        f"z-scores, against values in {study.unit}" if study.unit else "z-scores",
        f"{RATING_RULE} Robust values are the participants' own mean and standard deviation.",
        _with_words(table, "Basis", remarks),
    )


def own_scores(study: StudyRecord, lab: Any) -> Section:
    """Return one laboratory's results with their scores."""
    cells = dict(_records(study.cells)) | dict(_records(study.excluded))
    rows, ratings = [], []
    for key, row in _records(study.scores):
        if key[1] == lab:
            cell = cells.get(key, {"n": formats.DASH, "sd": math.nan})
            mean, assigned = (study_figure(row[name], beside=row["sigma"]) for name in ("mean", "assigned"))
            spreads = [study_figure(value) for value in (cell["sd"], row["u"], row["sigma"])]
            scores = _score(row["z"]), _score(row["z_prime"])
            rows.append([key[0], cell["n"], mean, spreads[0], assigned, *spreads[1:], *scores])
            ratings.append(row["rating"] or "not scored")
    headings = ["Results", "Your mean", "Your SD", "Assigned", "u", "Sigma", "z", "z′"]
    return Section(
        f"Your results, in {study.unit}" if study.unit else "Your results",
        f"{RATING_RULE} u is the standard uncertainty of the assigned value, which z′ allows for.",
        _with_words(_table(["Material"], headings, rows), "Rating", ratings),
    )


def tests(study: StudyRecord) -> Section:
    """Return Cochran's and Grubbs' statistics for each material."""

    def with_stars(row: dict[str, Any], test: str) -> str:
        text = formats.study_statistic(row[test])
        stars = _STARS[row[f"{test}_flag"]]
        return f"{text}{stars} ({formats.cell(row[f'{test}_lab'])})" if stars else text

    return Section(
        "Cochran's and Grubbs' tests",
        "* is a straggler (5%) and ** an outlier (1%), with the laboratory in brackets. As in ISO 5725-2, "
        "an outlier rules out the double tests, and a test is repeated without it; the flagged cells include "
        "what that finds.",
        _table(
            ["Material"],
            ["Cochran", "Grubbs low", "Grubbs high", "Double low", "Double high"],
            ([label, *(with_stars(row, test) for test in TESTS)] for label, row in _records(study.tests)),
        ),
    )


def critical(study: StudyRecord) -> Section:
    """Return the critical values. Materials that have the same ones share their rows."""
    materials_of: dict[tuple[tuple[str, ...], ...], list[Any]] = {}
    for material, table in study.critical.groupby(level="material", sort=False):
        by_level = tuple(tuple(map(formats.study_statistic, values)) for values in table.to_numpy())
        materials_of.setdefault(by_level, []).append(material)
    rows = []
    for by_level, materials in materials_of.items():
        names = ", ".join(map(str, materials))
        for level, values in zip(study.critical.index.unique("level"), by_level, strict=True):
            rows.append([names, formats.percent(level), *values])
            names = ""
    return Section(
        "Critical values",
        "ISO 5725-2 uses 5% and 1%, and ASTM E691 0.5%. In the double test, smaller values are extreme.",
        _table(["Material"], ["Level", "h", "k", "Cochran", "Grubbs", "Double"], rows),
    )


def relations(study: StudyRecord) -> Section:
    """Return the fitted relations of precision to level. The analyte is named only among several."""
    rows = [
        [analyte, relation, row["equation"], study_figure(row["misfit"], digits=2)]
        for (analyte, _, relation), row in _records(study.relations)
    ]
    words = ["Analyte", "Relation", "Equation"]
    if study.precision["analyte"].nunique() <= 1:
        words = words[1:]
        rows = [row[1:] for row in rows]
    return Section(
        "Precision against level",
        "m is the mean of a material. The misfit is how far a standard deviation typically lies from the "
        "relation. Prefer the simplest that fits, and use it only between the levels studied.",
        _table(words, ["Misfit %"], rows),
    )


def forms(study: StudyRecord) -> Iterator[Section]:
    """Yield the means, spreads, h and k as laboratories by materials, so that each finds its own row."""
    cells, scores = dict(_records(study.cells)), dict(_records(study.scores))
    present = set(study.scores.index.get_level_values("lab"))
    labs = [one.label for one in study.exclusions.labs if one.label in present]
    s_R = study.precision["s_R"].to_dict()
    materials = list(study.cells.index.unique("material"))
    usual = int(study.cells["n"].mode().iloc[0])
    n_parts = math.ceil(len(materials) / _MATERIALS_PER_FORM)
    size = math.ceil(len(materials) / n_parts)  # parts of about equal width
    indicators = "* is beyond the 5% critical value, ** beyond 1% and *** beyond 0.5%. ◆ is outside the band."

    def text(name: str, material: Any, lab: Any) -> str:
        if name == "z":
            score = scores.get((material, lab))
            return _score(score["z"]) + _SCORE_STARS.get(score["rating"], "") if score else ""
        row = cells.get((material, lab))
        if row is None:
            return "excluded" if (material, lab) in study.excluded.index else ""
        if name == "mean":
            return study_figure(row["mean"], beside=s_R[material]) + (
                "" if row["n"] == usual else f" ({row['n']})"
            )
        if name == "sd":
            return study_figure(row["sd"])
        if math.isnan(row[name]):
            return formats.DASH
        outside = row[f"{name}_outside"]
        return f"{row[name]:.2f}{_STARS[row[f'{name}_flag']]}{'◆' if outside else ''}"

    for name, title, reading in (
        (
            "mean",
            "Cell means",
            f"Each column is a material. The number of results is {usual}, or as in brackets.",
        ),
        ("sd", "Cell standard deviations", ""),
        ("h", "Mandel's h", indicators),
        ("k", "Mandel's k", indicators),
        ("z", "z-scores", "* is questionable and ** unsatisfactory. An excluded cell is scored too."),
    ):
        for part in chunks(len(materials), size):
            shown = materials[part]
            rows = ([lab, *(text(name, material, lab) for material in shown)] for lab in labs)
            heading = f"{title}, continued" if part.start else title
            yield Section(heading, reading, _table(["Laboratory"], shown, rows))


def _figures(row: dict[str, Any], prefix: str = "") -> list[str]:
    """Return a row of the precision table as text, or only its estimates that have the `prefix`."""
    mean = study_figure(
        row[f"{prefix}mean"], beside=row["s_R"] if row["s_R"] > 0 else np.nan_to_num(row["s_r"])
    )
    rest = [study_figure(row[prefix + name]) for name in MEASURES[1:] if prefix + name in row]
    return [mean, *rest] if prefix else [str(row["n_labs"]), mean, *rest]


def _marked_figures(row: dict[str, Any], robust: dict[str, Any]) -> list[str]:
    """Return a row of the precision table as text, with ▲ on what is far above the `robust` figure."""
    marked = {measure for name in robust["differs"].split(", ") for measure in _BUILT_ON.get(name, ())}
    return [
        f"▲{text}" if name in marked and text != formats.DASH else text
        for name, text in zip(["n_labs", *MEASURES], _figures(row), strict=True)
    ]


def _score(z: float) -> str:
    return formats.DASH if math.isnan(z) else f"{z:+.2f}"


def _with_words(table: Table, heading: str, cells: Iterable[Any]) -> Table:
    """Return the table with a last column that is aligned left."""
    return Table([*table.columns, Column(heading, [formats.label(cell) for cell in cells])])


def _confidence_limits(row: dict[str, Any], name: str) -> str:
    lower, upper = row[f"{name}_lower"], row[f"{name}_upper"]
    return formats.DASH if math.isnan(lower) else f"{study_figure(lower)} to {study_figure(upper)}"


def _records(table: pd.DataFrame) -> list[tuple[Any, dict[Any, Any]]]:
    """Return each row's label with its values by column, which keep their types."""
    return list(zip(table.index, table.to_dict("records"), strict=True))


def _table(words: Sequence[str], numbers: Sequence[Any], rows: Iterable[Sequence[Any]]) -> Table:
    """Return a table with the headings `words` and then `numbers`, whose cells may be the user's labels."""
    texts = [list(map(formats.label, row)) for row in rows]
    return Table.of_rows(words, [formats.label(heading) for heading in numbers], texts)
