"""Results as strict JSON values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmresid._version import __version__
from lmmresid.advice.explanation import Explanation
from lmmresid.advice.record import ImprovementRecord
from lmmresid.advice.sensitivity import SensitivityRecord
from lmmresid.diagnostics import CheckRecord
from lmmresid.diagnostics.drawing.dropout import Dropout
from lmmresid.model import FitRecord
from lmmresid.model.comparison import ComparisonRecord
from lmmresid.wording import advice, calls, paper, sensitivity, sentences
from lmmresid.wording.calls import Shell
from lmmresid.wording.dropout import dropout_words

SCHEMA_VERSION = 1  # tells a program which layout of the fields it is reading


def document(kind: str, **fields: Any) -> dict[str, Any]:
    """Return the `fields` as `plain` values, after the versions and the `kind` of result."""
    return {"schema_version": SCHEMA_VERSION, "lmmresid_version": __version__, "kind": kind, **plain(fields)}


def fit_json(fit: FitRecord) -> dict[str, Any]:
    return document("fit", **_fit_fields(fit))


def diagnosis_json(explained: Explanation, shell: Shell | None = None) -> dict[str, Any]:
    """Return a diagnosis. With a `shell`, each piece of advice also has its command."""
    result, structure = explained.diagnosis, explained.structure
    settings = ("passed", "p_value", "alpha", "band", "n_sim", "n_singular", "n_failed", "seed", "skipped")
    commands = [shell.command(offer.fit) for offer in explained.offers] if shell else []
    return document(
        "diagnosis",
        verdict=sentences.verdict(result),
        **{name: getattr(result, name) for name in settings},
        structure_passed=structure and structure.passed,
        structure_p_value=structure and structure.p_value,
        slight=result.is_slight,
        dropout=result.dropout and _dropout_fields(result.dropout),
        time=str(result.timeline) if result.timeline else None,
        rounding=result.rounding.step if result.rounding else None,
        response_kind=result.response_kind.name if result.response_kind else None,
        **{
            "focus": None,
            "reference": None,
            **(result.chosen_question.options if result.chosen_question else {}),
        },
        notes=result.notes,
        checks={name: _check_fields(explained, check) for name, check in result.checks.items()},
        outliers=rows_of(result.outliers, "row"),
        does_it_matter=explained.sensitivity and _sensitivity_fields(explained.sensitivity),
        causes=[cause.words for cause in explained.causes],
        advice=advice.advice_table(explained).assign(command=commands if shell else None),
        paragraph=paper.diagnosis_paragraph(explained),
        caption=paper.caption(explained),
        fit=_fit_fields(result.fit),
    )


def _dropout_fields(dropout: Dropout) -> dict[str, Any]:
    attendance = dropout.attendance
    return {
        "n_subjects": len(attendance.subjects),
        "n_left": attendance.n_left,
        "depends_on": dropout.depends_on,
        "allowed_for": dropout.hindrance is None,
        "text": dropout_words(dropout),
    }


def improvement_json(
    better: ImprovementRecord, explained: Explanation, command: str | None, shell: Shell | None = None
) -> dict[str, Any]:
    """Return a search, with the `command` and the `explained` diagnosis of its final model."""
    return document(
        "improvement",
        verdict=advice.outcome(better),
        **{name: getattr(better, name) for name in ("passed", "stopped", "n_tried", "trail", "undone")},
        call=calls.python_call(better.fit),
        command=command,
        obstacle=better.obstacle,
        does_it_matter=better.sensitivity and _sensitivity_fields(better.sensitivity),
        impact=rows_of(better.impact, "term"),
        before={"p_value": better.before.p_value, "fit": _fit_fields(better.before.fit)},
        paragraph=paper.improvement_paragraph(better, explained),
        diagnosis=diagnosis_json(explained, shell),
    )


def sensitivity_json(found: SensitivityRecord) -> dict[str, Any]:
    return document("sensitivity", **_sensitivity_fields(found))


def _sensitivity_fields(found: SensitivityRecord) -> dict[str, Any]:
    return {
        "answer": found.answer,
        "conclusion": sensitivity.conclusion(found),
        **{
            name: getattr(found, name)
            for name in ("reported", "untried", "changed", "cluster", "n_outliers", "skipped")
        },
        "caveats": sensitivity.caveats(found),
        "intervals": found.table.reset_index(),
    }


def level_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows, each with its index under "levels": a factor could have the name of a column."""
    levels = table.index.to_frame(index=False).to_dict("records")
    return rows_of(table.set_axis(pd.Index(levels)), "levels")


def comparison_json(result: ComparisonRecord) -> dict[str, Any]:
    numbers = {
        name: getattr(result, name) for name in ("statistic", "df", "p_value", "p_chi2", "n_sim", "notes")
    }
    return document("comparison", **numbers, models=result.table)


def rows_of(table: pd.DataFrame, index_name: str) -> list[dict[str, Any]]:
    """Return the rows, each with its label under `index_name`. A column of that name is renamed."""
    rows = table.rename(columns={index_name: f"{index_name} (data)"}).to_dict("records")
    return [
        {index_name: label, **{str(key): value for key, value in row.items()}}
        for label, row in zip(table.index, rows, strict=True)
    ]


def plain(value: Any) -> Any:
    """Return a value in JSON's own types. NaN and infinities become None, and a table a list of rows."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, int) else str(value)


def _fit_fields(fit: FitRecord) -> dict[str, Any]:
    numbers = (
        "formula",
        "method",
        "n_obs",
        "n_parameters",
        "loglik",
        "aic",
        "bic",
        "sigma",
        "converged",
        "singular",
    )
    return {
        **{name: getattr(fit, name) for name in numbers},
        **{name: getattr(fit.spec, name) for name in ("variance", "correlation", "weights")},
        "start": dict(fit.spec.start),
        "synthetic": fit.is_synthetic,
        "fixed_effects": rows_of(fit.coefficients(), "term"),
        "variance_components": fit.variance_components,
        "aliased": fit.design.aliased,
        "left_out": rows_of(fit.left_out.to_frame(), "row"),
        "notes": sentences.fit_notes(fit),
    }


def _check_fields(explained: Explanation, check: CheckRecord) -> dict[str, Any]:
    """Return a check's fields without its curves, which can have a value for each of a million rows."""
    fields = {
        name: getattr(check, name) for name in ("title", "passed", "p_value", "finding", "outside", "excess")
    }
    bounds = {"lower": check.lower, "upper": check.upper} if isinstance(check.lower, float) else {}
    if check.passed:
        return fields | bounds
    remedies = []
    for offer in explained.offers_for(check):
        change = offer.change
        code = calls.difference(explained.diagnosis.fit, offer.fit)
        remedies.append(
            {
                "text": change.words,
                "kind": change.kind,
                "gain": offer.gain,
                "call": code.python,
                "flag": code.flags,
            }
        )
    fields["only_for_normality"] = check in explained.diagnosis.excused()
    return fields | bounds | {"slight": check.slight, "meaning": check.panel.meaning, "remedies": remedies}
