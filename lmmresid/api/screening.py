"""`screen`: one model for many responses."""

import os
from collections.abc import Iterable, Mapping
from typing import Literal

import pandas as pd

from lmmresid import io
from lmmresid.core.option_types import Method, Seed
from lmmresid.core.seeds import Streams
from lmmresid.diagnostics import Settings
from lmmresid.diagnostics.checks import Wanted, listed
from lmmresid.diagnostics.screening import response_and_model, screen_responses
from lmmresid.model import specification


def screen(
    formula: str,
    data: io.TableLike,
    *,
    responses: Iterable[str] | None = None,
    variance: str | None = None,
    correlation: str | None = None,
    weights: str | None = None,
    method: Method = "reml",
    kinship: Mapping[str, pd.DataFrame | str | os.PathLike[str]] | None = None,
    start: Mapping[str, float] | None = None,
    n_sim: int = 2_000,
    alpha: float = 0.05,
    checks: Wanted | Iterable[Wanted] | None = None,
    time: str | Literal[False] | None = None,
    rounding: Literal["auto"] | float | None = "auto",
    dropout: Literal["auto", False] = "auto",
    adjust: Literal["bh", "holm"] = "bh",
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Diagnose one model for each of many response columns.

    Parameters
    ----------
    formula : str
        Such as "~ dose + (1 | batch)", or "log(.) ~ dose + (1 | batch)" with a dot for the response.
    data : DataFrame
        As in `fit`. Each response may have its own missing values.
    responses : list of str, optional
        By default all columns that hold numbers and that the model does not use, but for a time or
        coordinates that are found. A response is never taken for one of those.
    variance, correlation, weights, method, kinship, start
        As in `fit`.
    n_sim : int
        The number of simulated responses for each column.
    alpha, checks, time, rounding, dropout
        As in `diagnose`.
    adjust : {"bh", "holm"}
        How to allow for the number of columns: Benjamini and Hochberg's false discovery rate, or Holm's
        chance of any false alarm.
    rng : int or Generator, optional
        A seed makes the result repeatable.
    n_jobs : int, optional
        The number of workers: one by default, and -1 for all cores. It does not change the result.
    progress : bool, optional
        Whether to show a bar. By default a long run in a terminal or notebook does.

    Returns
    -------
    DataFrame
        By response: `n_obs`, `p_value`, `passed`, `p_adjusted`, `passed_adjusted`, `failed_checks`,
        `outliers` and `note`. A column that cannot be checked has its reason under `error`. `attrs` has
        the `time` and the `coordinates` that the checks used, or None.

    Examples
    --------
    >>> import lmmresid as lr
    >>> table = lr.screen("log(.) ~ Spc + (1 | Lab)", lr.load_dataset("coop"), n_sim=199, rng=1)
    >>> table["passed"].to_dict()
    {'Conc': False}
    """
    settings = Settings(
        n_sim, alpha, "exact", listed(checks), time, rounding, Streams(rng), n_jobs, progress, dropout=dropout
    )
    response, model = response_and_model(formula)
    table = io.as_frame(data)
    spec = specification(model, table, variance, correlation, weights, method, kinship, start)
    return screen_responses(spec, table, response, responses, settings, adjust)
