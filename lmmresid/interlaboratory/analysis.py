"""Run an interlaboratory study, and gather its tables."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmmresid import io
from lmmresid.bands import check_level
from lmmresid.core import limits
from lmmresid.core.arguments import checked_count, one_or_several
from lmmresid.core.array_types import Bools
from lmmresid.core.option_types import Seed
from lmmresid.core.seeds import Streams
from lmmresid.errors import DataWarning, LmmresidError, listing, warn
from lmmresid.interlaboratory import critical, estimates, robust, scores, standard_tests
from lmmresid.interlaboratory.cells import Cells
from lmmresid.interlaboratory.exclusion import Exclusions, find_exclusions, reason_of_each
from lmmresid.interlaboratory.layout.levels import replicates_as_analytes, samples_as_replicates
from lmmresid.interlaboratory.measurements import Measurements, censoring_remark, read_results
from lmmresid.interlaboratory.record import StudyRecord
from lmmresid.interlaboratory.relations import fit_relations
from lmmresid.interlaboratory.simultaneous import StudyBand, study_band
from lmmresid.interlaboratory.standard_tests import OutlierTest
from lmmresid.io import TableLike
from lmmresid.io.conventions import Conventions
from lmmresid.model.precision.repeats import columns_that_split

_ByLevel = dict[float, dict[str, float]]  # the critical value of each statistic, at each level

_SEVERITY = ("", "straggler", "outlier")
# Each simulated study leaves six numbers of double width, and finding the band makes several copies of them.
_MOST_STUDIES = limits.CURVE_CELLS // 100
_MOST_SIMULATED_CELLS = 10**10  # at some five million a second, half an hour
_MOST_MATERIALS = 10_000  # each takes a pass over all results; more suggests that the wrong column was named


def evaluate_study(
    data: TableLike,
    *,
    response: Hashable | Sequence[Hashable],
    lab: Hashable,
    material: Hashable | None,
    analyte: Hashable | None,
    exclude: Hashable | Iterable[Hashable],
    reml: bool,
    alpha: float,
    n_sim: int,
    rng: Seed,
    title: str | None,
    unit: str | None,
    assigned: scores.Given,
    sigma: scores.Given,
) -> StudyRecord:
    """Return the standards' figures and the bands. The public `interlab` explains the options."""
    check_level(n_sim, alpha)
    n_sim = checked_count("n_sim", n_sim, 1, _MOST_STUDIES)
    table = io.as_frame(data)
    streams = Streams(rng)
    responses = one_or_several(response)
    limits.require_at_most(
        limits.ROWS, len(table) * len(responses), "results", "Take fewer analytes at once."
    )
    results = read_results(table, responses, lab, material, analyte)
    _check_sizes(results, n_sim)
    excluded, exclusions = find_exclusions(results, exclude)
    for name, text in (("title", title), ("unit", unit)):
        if not isinstance(text, str | None):
            raise LmmresidError(f"{name} must be text, but is {text!r}.")
    given = [
        scores.given_values(results.materials, *one) for one in ((assigned, "assigned"), (sigma, "sigma"))
    ]

    materials, remarks = _cells_and_remarks(results, ~excluded, table.index)
    material_notes = list(_group_remarks(results, remarks, materials))
    censoring = [exclusions.censoring_note()] if exclusions.censored else []
    if not materials:
        raise LmmresidError(f"No material can be evaluated. {' '.join([*material_notes, *censoring])}")
    precision = _precision_table(results, ~excluded, materials, remarks, alpha, reml=reml)
    everything = np.ones_like(excluded)
    before = _precision_table(
        results, everything, *_cells_and_remarks(results, everything, table.index), alpha, reml=False
    )

    band = study_band(list(materials.values()), len(results.labs), alpha, n_sim, streams)
    tests = {at: standard_tests.outlier_tests(cells) for at, cells in materials.items()}
    robust_table, targets, robust_remarks = _robust_results(results, materials, precision, band, *given)
    material_notes += _group_remarks(results, robust_remarks, materials)
    critical_values = {at: _critical_values(cells) for at, cells in materials.items()}
    unused = table.loc[:, ~table.columns.isin([*responses, lab, material, analyte])]
    cautions = list(replicates_as_analytes(results, responses))
    cautions += _cautions_on_replicates(results, ~excluded, materials, unused)
    for caution in cautions:
        warn(caution, DataWarning)
    table_notes = [*results.notes, *Conventions.of(table).reading_notes]
    if where := table.attrs.get("where"):
        table_notes.append(f"Only the rows where {where} were used.")
    return StudyRecord(
        precision=precision,
        cells=_cell_table(results, materials, critical_values, tests, band),
        tests=_test_table(results, materials, tests),
        critical=_critical_table(results, critical_values),
        labs=_lab_table(results, materials, band),
        relations=fit_relations(precision),
        excluded=_excluded_table(results, excluded, exclusions),
        before=before.iloc[np.unique(results.material[excluded])],
        robust=robust_table,
        scores=scores.score_table(results, excluded, targets),
        title=title,
        unit=unit,
        p_value=band.p_value,
        alpha=alpha,
        n_sim=n_sim,
        seed=streams.seed,
        notes=(*cautions, *material_notes, *censoring, *table_notes),
        cautions=tuple(cautions),
        notes_without_censoring=(*cautions, *material_notes, *table_notes),
        synthetic=bool(table.attrs.get("synthetic")),
        exclusions=exclusions,
    )


def _check_sizes(results: Measurements, n_sim: int) -> None:
    """Refuse a study with so many materials or cells that it would run for too long."""
    advice = "Check the columns that name the material and the analyte."
    limits.require_at_most(_MOST_MATERIALS, len(results.materials), "materials", advice)
    cells = len(np.unique(results.material * len(results.labs) + results.lab))
    advice = f"For {cells:,} cells, n_sim may be {_MOST_SIMULATED_CELLS // cells:,} at most."
    limits.require_at_most(_MOST_SIMULATED_CELLS, cells * n_sim, "cells to simulate", advice)


def _cells_and_remarks(
    results: Measurements, kept: Bools, labels: "pd.Index[Any]"
) -> tuple[dict[int, Cells], list[list[str]]]:
    """Return the cells of each material that can be evaluated, by its position, and the remarks on all."""
    materials = {}
    remarks = []
    for at in range(len(results.materials)):
        own = kept & (results.material == at)
        if (censored := own & np.isnan(results.value)).any():
            remarks.append([censoring_remark(results, censored, labels)])
        elif not own.any():
            remarks.append(["Not evaluated, because all results are missing or excluded."])
        else:
            cells = materials[at] = Cells.of(results.lab[own], results.value[own])
            names = [str(results.labs[lab].label) for lab in cells.labs]
            remarks.append(list(estimates.remarks(cells, names)))
    return materials, remarks


def _precision_table(
    results: Measurements,
    kept: Bools,
    materials: dict[int, Cells],
    remarks: list[list[str]],
    alpha: float,
    *,
    reml: bool,
) -> pd.DataFrame:
    """Return a row for every material, with the figures of those that were evaluated."""
    rows = []
    for at, material in enumerate(results.materials):
        own = kept & (results.material == at)
        row: dict[str, Any] = {"n_labs": len(np.unique(results.lab[own])), "n_results": int(own.sum())}
        if at in materials:
            row |= estimates.precision(materials[at], alpha)
            if reml:
                row |= estimates.by_reml(materials[at], results.lab[own], results.value[own])
        rows.append(row | {"analyte": material.analyte, "note": " ".join(remarks[at])})
    by_reml = estimates.REML_COLUMNS if reml else ()
    columns = ["n_labs", "n_results", *estimates.COLUMNS, *by_reml, "analyte", "note"]
    return pd.DataFrame(rows, _index([one.label for one in results.materials], "material"), columns)


def _robust_results(
    results: Measurements,
    materials: dict[int, Cells],
    precision: pd.DataFrame,
    band: StudyBand,
    assigned: dict[int, tuple[float, float]],
    sigma: dict[int, tuple[float, float]],
) -> tuple[pd.DataFrame, list[scores.Target], list[list[str]]]:
    """Return the robust figures of every material, what each is scored against, and the remarks on both."""
    far_out = {at: int(columns["h_outside"].sum()) for at, columns in zip(materials, band.cells, strict=True)}
    rows, targets, remarks = [], [], []
    for at, classical in enumerate(precision.to_dict("records")):
        cells = materials.get(at)
        figures = robust.robust_figures(cells) if cells else dict.fromkeys(robust.COLUMNS, np.nan)
        target = scores.target_of(figures, assigned.get(at), sigma.get(at))
        own = (
            [*robust.remarks(cells, figures, far_out[at]), *scores.remarks(target, cells.p)] if cells else []
        )
        sources = {
            f"{name}_from": "organizer" if at in given else "participants"
            for name, given in (("assigned", assigned), ("sigma", sigma))
        }
        differs = ", ".join(robust.differing(classical, figures))
        weak = bool(cells and scores.weaknesses(target, cells.p))
        rows.append(figures | {"differs": differs, **sources, "weak": weak, "note": " ".join(own)})
        targets.append(target)
        remarks.append(own)
    return pd.DataFrame(rows, precision.index), targets, remarks


def _critical_values(cells: Cells) -> _ByLevel:
    return {level: standard_tests.critical_values(cells, level) for level in critical.LEVELS}


def _cell_table(
    results: Measurements,
    materials: dict[int, Cells],
    critical_values: dict[int, _ByLevel],
    tests: dict[int, list[OutlierTest]],
    band: StudyBand,
) -> pd.DataFrame:
    """Return each cell's statistics, the flags of the standards' tests, and its place in the band."""
    tables = []
    for (at, cells), band_columns in zip(materials.items(), band.cells, strict=True):
        columns: dict[str, Any] = {
            "material": [results.materials[at].label] * cells.p,
            "lab": [results.labs[lab].label for lab in cells.labs],
            "n": cells.n[:, 0],
            "mean": cells.mean[:, 0],
            "sd": cells.sd,
            "h": cells.as_h(cells.mean[:, 0]),
            "k": cells.as_k(cells.sd),
        }
        for name in ("h", "k"):
            own = {level: values[name] for level, values in critical_values[at].items()}
            columns[f"{name}_flag"] = standard_tests.indicator_flags(columns[name], own)
        columns |= {f"{test}_flag": [""] * cells.p for test in ("cochran", "grubbs", "grubbs_double")}
        for one in tests[at]:
            flags = columns[f"{one.test}_flag"]
            for position in one.positions:
                flags[position] = max(flags[position], one.flag, key=_SEVERITY.index)
        tables.append(pd.DataFrame(columns | band_columns))
    return pd.concat(tables).set_index(["material", "lab"])


def _test_table(
    results: Measurements, materials: dict[int, Cells], tests: dict[int, list[OutlierTest]]
) -> pd.DataFrame:
    """Return the first application of each test to each material, with the laboratories that it names."""
    rows = []
    for at, cells in materials.items():
        row: dict[str, Any] = {}
        for one in tests[at]:
            if one.name not in row:
                labs = listing(results.labs[lab].label for lab in cells.labs[one.positions])
                row |= {one.name: one.statistic, f"{one.name}_lab": labs, f"{one.name}_flag": one.flag}
        rows.append(row)
    words = [f"{test}_{part}" for test in standard_tests.TESTS for part in ("lab", "flag")]
    evaluated = _index([results.materials[at].label for at in materials], "material")
    table = pd.DataFrame(rows, evaluated, [*standard_tests.TESTS, *words]).astype(
        dict.fromkeys(words, object)
    )
    every_material = _index([one.label for one in results.materials], "material")
    return table.reindex(every_material).fillna(dict.fromkeys(words, ""))


def _critical_table(results: Measurements, critical_values: dict[int, _ByLevel]) -> pd.DataFrame:
    rows = [
        {"material": results.materials[at].label, "level": level, **values}
        for at, by_level in critical_values.items()
        for level, values in by_level.items()
    ]
    return pd.DataFrame(rows).set_index(["material", "level"])


def _lab_table(results: Measurements, materials: dict[int, Cells], band: StudyBand) -> pd.DataFrame:
    """Return the figures over all materials, for each laboratory that has an evaluated cell."""
    counts = np.bincount(
        np.concatenate([one.labs for one in materials.values()]), minlength=len(results.labs)
    )
    labels = _index([one.label for one in results.labs], "lab")
    return pd.DataFrame({"n_materials": counts, **band.labs}, index=labels)[counts > 0]


def _excluded_table(results: Measurements, excluded: Bools, exclusions: Exclusions) -> pd.DataFrame:
    """Return the size, mean and standard deviation of each cell that was left out, and the reason."""
    rows, reasons = [], reason_of_each(results, exclusions)
    for material, lab in sorted({*zip(results.material[excluded], results.lab[excluded], strict=True)}):
        own = (results.material == material) & (results.lab == lab)
        values = pd.Series(results.value[own])
        figures = len(values), values.mean(skipna=False), values.std(skipna=False), reasons[own][0]
        rows.append((results.materials[material].label, results.labs[lab].label, *figures))
    return pd.DataFrame(rows, columns=["material", "lab", "n", "mean", "sd", "reason"]).set_index(
        ["material", "lab"]
    )


def _group_remarks(
    results: Measurements, remarks: list[list[str]], evaluated: dict[int, Cells]
) -> Iterator[str]:
    """Yield each remark once, with the materials that it concerns; first those that were not evaluated."""
    concerned = defaultdict(list)
    for at in sorted(range(len(remarks)), key=lambda at: at in evaluated):
        for remark in remarks[at]:
            concerned[remark].append(results.materials[at].label)
    for remark, labels in concerned.items():
        yield f"Material {listing(labels, 12)}. {remark}"


def _cautions_on_replicates(
    results: Measurements, kept: Bools, materials: dict[int, Cells], unused: pd.DataFrame
) -> Iterator[str]:
    """Yield a caution for each unused column, such as a day, by which a cell's replicates differ."""
    scale = np.zeros(len(results.materials))
    scale[list(materials)] = [np.sqrt(cells.within[0]) for cells in materials.values()]
    used = kept & (scale[results.material] > 0)
    cell = (results.material * len(results.labs) + results.lab)[used]
    scaled = results.value[used] / scale[results.material[used]]
    splitting = list(columns_that_split(unused.iloc[results.row[used]], cell, scaled))
    for name in samples_as_replicates(results, unused.drop(columns=splitting)):
        yield (
            f"Results that differ in {name} were taken as replicates, but lie far apart, as materials do. If "
            f"{name} is the material or the analyte, these figures are wrong: name it as that."
        )
    for name in splitting:
        yield (
            f"Within a cell, results with the same {name} agree better than others. So s_r includes the "
            f"variation between levels of {name}, and is more than repeatability. If {name} is the material "
            "or the analyte, name it as that. If it is a batch or a day, use the rows of one, or fit a "
            "nested model and read its precision."
        )


def _index(labels: list[Hashable], name: str) -> "pd.Index[Any]":
    return pd.Index(labels, name=name, tupleize_cols=False)
