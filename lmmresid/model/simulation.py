"""Synthetic responses from a fit, for the user. The bootstrap draws its own."""

import numpy as np
import pandas as pd

from lmmresid.core import limits
from lmmresid.core.arguments import checked_count
from lmmresid.core.option_types import Seed
from lmmresid.core.seeds import Streams
from lmmresid.model.record import FitRecord


def simulated_responses(fit: FitRecord, n: int, rng: Seed) -> pd.DataFrame:
    """Return a column for each of n draws, with NaN in the rows that the fit left out."""
    n = checked_count("n", n, 1)
    limits.require_at_most(limits.MATRIX_CELLS, n * len(fit.data), "values", "Draw fewer at a time.")
    batch, problem = fit.batch, fit.problem
    draws = Streams(rng)[0]
    errors, effects = (part(batch.params, n, draws) for part in (problem.draw_errors, problem.draw_effects))
    noise = problem.response(batch.params, batch.beta, batch.sigma[0], errors, effects)
    values = np.full((len(fit.data), n), np.nan)
    values[fit.design.rows] = problem.unweighted(problem.X @ batch.beta + noise)
    table = pd.DataFrame(values, index=fit.data.index).rename_axis(columns="synthetic response")
    table.attrs["synthetic"] = True
    return table
