"""What the standards, the scores and the bands say together, of each flagged cell and of each laboratory."""

from typing import Any

import numpy as np
import pandas as pd

from lmmresid.interlaboratory.record import StudyRecord
from lmmresid.interlaboratory.scores import QUESTIONABLE, UNSATISFACTORY

_E691_FLAG = "0.5%"  # the only level at which ASTM E691 flags h and k
# Each count with the standing that it gives, from the worst down.
_STANDINGS = {
    "outliers": "outlier",
    "e691": "ASTM flag",
    "unsatisfactory": "unsatisfactory z",
    "outside": "outside the bands",
    "stragglers": "straggler",
    "questionable": "questionable z",
    "excluded": "excluded",
}
IN_ORDER, NOT_JUDGED = "in order", "not judged"


def graded_flags(study: StudyRecord) -> list[dict[Any, Any]]:
    """Return the rows of `flags`, worst first, with ISO's word as `iso` and whether ASTM flags it as `e691`.

    `is_outlier` holds where either standard asks for the cell to be looked into.
    """
    cells = dict(zip(study.cells.index, study.cells.to_dict("records"), strict=True))
    rows = study.flags.reset_index().to_dict("records")
    for row in rows:
        cell = cells[row["material"], row["lab"]]
        indicator, *tests = (
            ("k", "cochran") if row["finding"] == "noisy" else ("h", "grubbs", "grubbs_double")
        )
        words = [cell[f"{test}_flag"] for test in tests]
        row["iso"] = next((word for word in ("outlier", "straggler") if word in words), "")
        row["e691"] = cell[f"{indicator}_flag"] == _E691_FLAG
        row["is_outlier"] = row["iso"] == "outlier" or row["e691"]

    def severity(row: dict[Any, Any]) -> tuple[Any, ...]:
        size = abs(np.nan_to_num(row["robust_value"], nan=row["value"]))
        return row["survives"], row["is_outlier"], row["iso"] == "straggler", size

    return sorted(rows, key=severity, reverse=True)


def unusual_labs(study: StudyRecord) -> pd.DataFrame:
    """Return the rows of the laboratories that are high, low or noisy across the materials."""
    return study.labs[(study.labs["bias"] != "") | study.labs["noisy"]]


def standings(study: StudyRecord) -> list[dict[str, Any]]:
    """Return every laboratory, worst first, with its `standing`, its counts of cells and its `worst_z`.

    One that was excluded, or whose results are all censored, is among them.
    """
    labs = [one.label for one in study.exclusions.labs]
    found: dict[Any, dict[str, set[Any]]] = {lab: {name: set() for name in _STANDINGS} for lab in labs}
    for flag in graded_flags(study):
        holds = flag["iso"] == "outlier", flag["iso"] == "straggler", flag["e691"], flag["survives"]
        for name, does in zip(("outliers", "stragglers", "e691", "outside"), holds, strict=True):
            if does:
                found[flag["lab"]][name].add(flag["material"])
    worst: dict[Any, tuple[float, Any]] = {}
    for score in study.scores.reset_index().to_dict("records"):
        lab, material = score["lab"], score["material"]
        if score["rating"] in (QUESTIONABLE, UNSATISFACTORY):
            found[lab][score["rating"]].add(material)
        if score["excluded"]:
            found[lab]["excluded"].add(material)
        if score["rating"] and (lab not in worst or abs(score["z"]) > abs(worst[lab][0])):
            worst[lab] = score["z"], material
    unusual = set(unusual_labs(study).index)
    compared = set(study.cells.dropna(subset=["h", "k"], how="all").index.get_level_values("lab"))
    took_part = set(study.scores.index.get_level_values("lab"))
    rows = []
    for lab in filter(took_part.__contains__, labs):
        own = found[lab]
        own["stragglers"] -= own["outliers"]
        row: dict[str, Any] = {name: len(materials) for name, materials in own.items()}
        row["outside"] = bool(row["outside"]) or lab in unusual
        usual = IN_ORDER if lab in compared or lab in worst else NOT_JUDGED
        row["standing"] = next((word for name, word in _STANDINGS.items() if row[name]), usual)
        row["worst_z"], row["worst_material"] = worst.get(lab, (np.nan, None))
        row["n_serious"] = len(own["outliers"] | own["e691"] | own["unsatisfactory"] | own["outside"])
        rows.append(row | {"lab": lab})
    order = [*_STANDINGS.values(), IN_ORDER, NOT_JUDGED]

    def place(row: dict[str, Any]) -> tuple[float, ...]:
        # Within a standing, a wrong result is worse than several noisy ones.
        size = abs(np.nan_to_num(row["worst_z"]))
        return order.index(row["standing"]), -size if row["unsatisfactory"] else 0, -row["n_serious"], -size

    return sorted(rows, key=place)
