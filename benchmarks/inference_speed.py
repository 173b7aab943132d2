"""CPU seconds of intervals, tests, means and predictions, each from a fit that has worked out none of them.

    python benchmarks/inference_speed.py [CASE ...]

All data are synthetic. `fev` is the trial of the R package mmrm, from the folder in LMMRESID_EXTERNAL_DATA.
"""

import copy
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import lmmresid as lr
from lmmresid.advice.sensitivity import does_it_matter


def synthetic(subjects):
    """Ten visits of each subject, in 20 sites, with 100 raters and 300 varieties."""
    rng = np.random.default_rng(1)
    subject, time_ = np.arange(subjects).repeat(10), np.tile(np.arange(10), subjects)
    site, rater = subject % 20, rng.integers(100, size=len(subject))
    level, slope = rng.normal(size=(2, subjects))[:, subject]
    x, error = rng.normal(size=(2, len(subject)))
    y = x + level + 0.2 * slope * time_ + rng.normal(size=20)[site] + rng.normal(size=100)[rater] / 2 + error
    columns = {"subject": subject, "site": site, "rater": rater, "time": time_, "x": x, "y": y}
    arm, variety = np.array(["a", "b", "c"])[subject % 3], rng.integers(300, size=len(subject))
    return pd.DataFrame(columns | {"arm": arm, "variety": variety})


def cases():
    """The data, the formula, its options, the factor of the means, and that of influence or None."""
    if folder := os.environ.get("LMMRESID_EXTERNAL_DATA"):
        options = {"correlation": "us(AVISIT | USUBJID)", "variance": "ident(AVISIT)"}
        data = pd.read_csv(Path(folder) / "fev_data.csv")
        yield "fev", data, "FEV1 ~ RACE + SEX + ARMCD * AVISIT", options, "ARMCD", "USUBJID"
    large, fixed = synthetic(10_000), "y ~ arm * time + x"
    yield "slopes", large, f"{fixed} + (time | subject)", {}, "arm", "subject"
    yield "ar1", large, f"{fixed} + (1 | subject)", {"correlation": "ar1(time | subject)"}, "arm", "subject"
    yield "nested", large, f"{fixed} + (1 | site) + (1 | subject)", {}, "arm", None
    yield "crossed", large, f"{fixed} + (1 | rater) + (1 | subject)", {}, "arm", None
    yield "wide", synthetic(300), "y ~ factor(variety) + (1 | subject)", {}, "variety", "subject"


def seconds(job, *arguments):
    started = time.process_time()
    try:
        job(*arguments)
    except lr.LmmresidError:
        return "refused"
    return f"{time.process_time() - started:.2f}"


def timings(data, formula, options, factor, subject):
    started = time.process_time()
    fit = lr.fit(formula, data, **options)
    jobs = {
        "coefficients": lambda fit: fit.coefficients(),
        "anova": lambda fit: fit.anova(),
        "differences": lambda fit: fit.differences(factor),
        "robust": lambda fit: fit.coefficients(robust=True),
        "predict": lambda fit: fit.predict(data),
        "1,000 with errors": lambda fit: fit.predict(data[:1000], std_error=True),
        "influence": lambda fit: fit.influence(subject),
        "does it matter": lambda fit: does_it_matter(fit, np.arange(3)).summary(),
    }
    found = {"rows": fit.n_obs, "fit": f"{time.process_time() - started:.2f}"}
    return found | {name: seconds(job, copy.copy(fit)) for name, job in jobs.items()}


if __name__ == "__main__":
    with threadpool_limits(1):
        table = {name: timings(*case) for name, *case in cases() if name in sys.argv[1:] or not sys.argv[1:]}
    print(pd.DataFrame(table).to_string())
