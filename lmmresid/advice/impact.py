"""What a change of the model does to the first model's quantities."""

import pandas as pd

from lmmresid.advice.sensitivity import set_against
from lmmresid.model import FitRecord
from lmmresid.model.question import Question

_COLUMNS = ["estimate", "std_error", "p_value", "lower", "upper"]


def impact_table(question: Question, after: FitRecord) -> pd.DataFrame:
    """Return each quantity before and after a change, where it keeps its meaning.

    `shift` counts the first fit's standard errors, and is NaN where the response has another scale.
    """
    old, new = question.estimates(question.fit), question.estimates(after)
    same_scale = question.fit.design.response == after.design.response
    table = pd.concat([old[_COLUMNS].add_suffix("_before"), new[_COLUMNS].add_suffix("_after")], axis=1)
    shift = (new["estimate"] - old["estimate"]) / old["std_error"]
    return table.assign(
        shift=shift if same_scale else float("nan"),
        changes=set_against(old, new, same_scale=same_scale)["changes"],
    )
