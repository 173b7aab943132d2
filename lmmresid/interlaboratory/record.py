"""The record of an interlaboratory study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmmresid.interlaboratory.exclusion import Exclusions

TABLES = (
    "precision",
    "cells",
    "flags",
    "labs",
    "tests",
    "critical",
    "relations",
    "excluded",
    "before",
    "robust",
    "scores",
)

_MARKS = {
    "h": "h beyond",
    "grubbs": "Grubbs",
    "grubbs_double": "double Grubbs",
    "k": "k beyond",
    "cochran": "Cochran",
}


@dataclass(frozen=True, eq=False)
class StudyRecord:
    """An evaluated study. The public `InterlabStudy` explains its own fields."""

    precision: pd.DataFrame
    cells: pd.DataFrame
    tests: pd.DataFrame
    critical: pd.DataFrame
    labs: pd.DataFrame
    relations: pd.DataFrame
    excluded: pd.DataFrame
    before: pd.DataFrame
    robust: pd.DataFrame
    scores: pd.DataFrame
    title: str | None
    unit: str | None
    p_value: float
    alpha: float
    n_sim: int
    seed: int | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]  # the notes that put every figure in doubt, and so head a report
    notes_without_censoring: tuple[str, ...]  # for a text that gives the code for censored results apart
    synthetic: bool
    exclusions: Exclusions

    @property
    def passed(self) -> bool:
        """Whether the study was checked, and no cell or laboratory is outside the simultaneous bands."""
        return self.p_value > self.alpha

    @property
    def flags(self) -> pd.DataFrame:
        """Each flag on a cell: its `finding`, `value` of h or k, `marks`, and whether it `survives`."""
        rows = []
        for cell in self.cells.reset_index().to_dict("records"):
            is_high = np.nan_to_num(cell["robust_h"], nan=cell["h"]) > 0  # an outlier moves the zero of h
            side = "high" if is_high else "low"
            for finding, tests, survives in (
                (side, ("h", "grubbs", "grubbs_double"), cell["h_outside"]),
                ("noisy", ("k", "cochran"), cell["k_outside"]),
            ):
                marks = ", ".join(f"{_MARKS[one]} {flag}" for one in tests if (flag := cell[f"{one}_flag"]))
                if marks or survives:
                    sizes = cell[tests[0]], marks, survives, cell[f"robust_{tests[0]}"]
                    rows.append((cell["material"], cell["lab"], finding, *sizes))
        table = pd.DataFrame(
            rows, columns=["material", "lab", "finding", "value", "marks", "survives", "robust_value"]
        )
        table = table.astype({"value": float, "survives": bool, "robust_value": float})
        return table.sort_values("survives", ascending=False, kind="stable").set_index(["material", "lab"])
