"""An interlaboratory study as strict JSON values."""

from typing import Any

from lmmresid.interlaboratory.record import TABLES, StudyRecord
from lmmresid.report.json_output import document
from lmmresid.wording.interlab_sentences import verdict as study_verdict


def study_json(study: StudyRecord) -> dict[str, Any]:
    names = ("title", "unit", "passed", "p_value", "alpha", "n_sim", "seed", "notes")
    fields = {name: getattr(study, name) for name in names} | {"synthetic": study.synthetic}
    tables = {name: getattr(study, name).reset_index() for name in TABLES}
    return document("interlab", verdict=study_verdict(study), **fields, **tables)
