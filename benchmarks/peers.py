"""Processor seconds per bare refit for each peer. Their responses are simulated before the clock starts."""

import statistics
import subprocess
import time
import timeit
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Case

import lmmresid as lr
from lmmresid.diagnostics.drawing.recipe import Recipe

SECONDS = 3.0
_FITS: dict[object, float] = {}
_PRELUDE = "suppressMessages({library(lme4); library(nlme)})\n"
_TIMED = """
now <- function() sum(proc.time()[1:2])
timed <- function(once, count) {{
  once(1); start <- now(); done <- 0
  while (done < count && now() - start < {seconds}) {{ done <- done + 1; once(done) }}
  cat((now() - start) / done)
}}
data <- read.csv("{data}", stringsAsFactors = TRUE)
"""


def run_r(code: str) -> str:
    return subprocess.run(
        ["Rscript", "-"], input=_PRELUDE + code, capture_output=True, text=True, check=True
    ).stdout


def load(case: Case, path: Path) -> pd.DataFrame:
    """Through a file, so that R and Python fit the very same numbers."""
    if isinstance(case.source, str):
        run_r(f'write.csv(as.data.frame({case.source}), "{path}", row.names = FALSE)')
    else:
        case.source().to_csv(path, index=False)
    return pd.read_csv(path)


def r_versions() -> str:
    return run_r(
        'cat("R", format(getRversion()), "with", sessionInfo()$BLAS,'
        '"; lme4", format(packageVersion("lme4")), "; nlme", format(packageVersion("nlme")))'
    ).replace(" ;", ";")


def lme4(case: Case, data: Path) -> float:
    code = _TIMED.format(seconds=SECONDS, data=data)
    code += f"""
    model <- lmer({case.formula}, data); ys <- simulate(model, 200, seed = 1)
    timed(function(i) suppressWarnings(suppressMessages(refit(model, ys[[i]]))), 200)"""
    return float(run_r(code))


def lme4_fit(case: Case, data: Path) -> float:
    """A whole fit, which is timed once for all cases with these data and this formula."""
    if (key := (case.source, case.formula)) not in _FITS:
        code = _TIMED.format(seconds=SECONDS, data=data)
        _FITS[key] = float(
            run_r(f"{code}start <- now(); model <- lmer({case.formula}, data); cat(now() - start)")
        )
    return _FITS[key]


def eigh(case: Case) -> float:
    """One eigendecomposition of the kinship matrix, which a program for one response starts with."""
    (K,) = case.options["kinship"].values()
    return statistics.median(
        timeit.repeat(lambda: np.linalg.eigh(K), timer=time.process_time, repeat=15, number=1)
    )


def nlme(case: Case, data: Path, fit: lr.Fit) -> float:
    """nlme cannot simulate these models, so it is given our replicates. A refit that fails counts as done."""
    responses = data.with_suffix(".simulated.csv")
    pd.DataFrame(_simulated(fit, 200)).to_csv(responses, index=False)
    code = f"""
    ys <- read.csv("{responses}"); quick <- lmeControl(apVar = FALSE, returnObject = TRUE)
    quick_gls <- glsControl(apVar = FALSE, returnObject = TRUE)
    timed(function(i) {{
      data${case.formula.split()[0]} <- ys[[i]]; suppressWarnings(try({case.nlme}, silent = TRUE))
    }}, 200)"""
    return float(run_r(_TIMED.format(seconds=SECONDS, data=data) + code))


def mixed_lm(module: str, case: Case, data: pd.DataFrame, fit: lr.Fit) -> float:
    """The `module` is that of statsmodels, or of mixedlm-rs, which has the same interface."""
    model = import_module(module).mixedlm(data=data, **case.statsmodels)
    responses, done, start = _simulated(fit, 200).T, 0, time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while done < len(responses) and time.process_time() - start < SECONDS:
            type(model)(responses[done], model.exog, model.groups, exog_re=model.exog_re).fit()
            done += 1
    return (time.process_time() - start) / done


def lme_python(case: Case, data: pd.DataFrame) -> float:
    """`boot_lmer` draws its own responses. A first run sizes the second, so that set-up is negligible."""
    import lme_python as peer
    import polars as pl

    frame = pl.DataFrame({name: data[name].tolist() for name in data})
    frame = frame.cast(
        {name: pl.String if name == "subject" else pl.Float64 for name in data.select_dtypes("integer")}
    )
    model, count = peer.lmer(case.python_formula, frame), 100
    for _ in range(2):
        start = time.process_time()
        peer.boot_lmer(case.python_formula, frame, model, nsim=count, seed=1, n_jobs=1)
        each = (time.process_time() - start) / count
        count = int(np.clip(SECONDS / each, 100, 10_000))
    return each


def _simulated(fit: lr.Fit, count: int) -> np.ndarray:
    batch = fit._record.batch
    responses = np.empty((fit.n_obs, count))
    (noise,) = Recipe.of(batch).draw([count], np.random.default_rng(1))
    responses[fit._record.design.rows] = batch.fitted_marginal + noise
    return responses
