"""Repeatability and reproducibility, as interlaboratory studies report them."""

import numpy as np
import pandas as pd

from lmmresid.design import Design
from lmmresid.errors import LmmresidError
from lmmresid.model.estimates import reference_sigma, variance_parameters
from lmmresid.reml import Batch

_LIMIT_FACTOR = 2.8  # 1.96 √2, rounded as the standards do: two results differ by less 95% of the time


def precision_table(design: Design, batch: Batch) -> pd.DataFrame:
    terms = {index: design.terms[index] for index in design.effect_terms}
    obstacles = {
        "has no random term, such as (1 | lab)": not terms,
        "has random slopes or a kinship matrix": any(
            t.effects != ("Intercept",) or t.kinship is not None for t in terms.values()
        ),
        "has weights or correlated errors": np.ptp(design.weights) > 0 or design.correlation is not None,
        "has a variance function other than one ident(...)": [part.kind for part in design.variance]
        not in ([], ["ident"]),
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise LmmresidError(
                f"The model {obstacle}, so it has no single repeatability and reproducibility."
            )
    within = reference_sigma(batch) ** 2 / design.weights[0]
    by_level = {
        f"repeatability {level}": within * ratio**2 for _, level, _, ratio in variance_parameters(batch)[0]
    }
    if by_level:
        # Pooled over the rows, which for equal numbers of results is the mean over the laboratories.
        within = float(np.mean((batch.sigma * batch.error_sd) ** 2)) / design.weights[0]
    between = {
        f"between {term.group.name}": float(batch.G(index)[0, 0, 0] * batch.sigma[0] ** 2)
        for index, term in terms.items()
    }
    variances = {
        "repeatability": within,
        "reproducibility": within + sum(between.values()),
        **between,
        **by_level,
    }
    table = pd.DataFrame({"variance": pd.Series(variances)}).rename_axis("measure")
    table["sd"] = np.sqrt(table["variance"])
    table["limit"] = (_LIMIT_FACTOR * table["sd"]).mask(table.index.isin(between))
    return table
