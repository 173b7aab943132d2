"""The benchmark's models. The data come from R's packages, but for one synthetic set."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Case:
    """`source` is an R expression for the data. `nlme` is the R call, for models that lme4 cannot fit."""

    source: str | None
    formula: str
    goals: dict[str, float]  # peer -> the least ratio aimed at
    options: dict[str, str] = field(default_factory=dict)
    nlme: str | None = None
    n_sim: int = 10_000
    python_formula: str | None = None  # for lme-python, which needs plain columns
    statsmodels: dict[str, str] | None = None


_GROWTH = "distance ~ Sex * I(age - 11)"
_ORTHODONT = "transform(as.data.frame(nlme::Orthodont), years = age - 11)"
_CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"

CASES = {
    "orthodont_intercept": Case(
        _ORTHODONT,
        f"{_GROWTH} + (1 | Subject)",
        {"lme4": 300, "lme-python": 1},
        python_formula="distance ~ Sex * years + (1 | Subject)",
        statsmodels={"formula": _GROWTH, "groups": "Subject"},
    ),
    "orthodont_slope": Case(
        _ORTHODONT,
        f"{_GROWTH} + (I(age - 11) | Subject)",
        {"lme4": 200, "lme-python": 25},
        python_formula="distance ~ Sex * years + (years | Subject)",
        statsmodels={"formula": _GROWTH, "groups": "Subject", "re_formula": "I(age - 11)"},
    ),
    "penicillin_crossed": Case(
        "lme4::Penicillin",
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        {"lme4": 150},
        python_formula="diameter ~ 1 + (1 | plate) + (1 | sample)",
    ),
    "orthodont_ident": Case(
        _ORTHODONT,
        f"{_GROWTH} + (I(age - 11) | Subject)",
        {"nlme": 200},
        {"variance": "ident(Sex)"},
        f"lme({_GROWTH}, data, ~ I(age - 11) | Subject, weights = varIdent(form = ~ 1 | Sex), control "
        "= quick)",
    ),
    "ovary_ar1": Case(
        "transform(as.data.frame(nlme::Ovary), visit = ave(Time, Mare, FUN = seq_along))",
        f"{_CYCLE} + (1 | Mare)",
        {"nlme": 75},
        {"correlation": "ar1(visit | Mare)"},
        f"lme({_CYCLE}, data, ~ 1 | Mare, corAR1(form = ~ visit | Mare), control = quick)",
    ),
    "synthetic_irregular": Case(
        None,
        "y ~ arm * time + (time | subject)",
        {"lme4": 200},
        python_formula="y ~ arm * time + (time | subject)",
    ),
    "synthetic_irregular_car1": Case(
        None,
        "y ~ arm * time + (1 | subject)",
        {"nlme": 75},
        {"correlation": "car1(time | subject)"},
        "lme(y ~ arm * time, data, ~ 1 | subject, corCAR1(form = ~ time | subject), control = quick)",
    ),
    "exam_slope": Case("mlmRev::Exam", "normexam ~ standLRT + sex + (standLRT | school)", {"lme4": 75}),
    "scots_crossed": Case(
        "mlmRev::ScotsSec", "attain ~ verbal * sex + (1 | primary) + (1 | second)", {"lme4": 40}
    ),
    "chem97_nested": Case(
        "mlmRev::Chem97", "score ~ gcsecnt + gender + (1 | lea/school)", {"lme4": 60}, n_sim=1_000
    ),
    # No replicates: one fit with its studentized residuals, against one fit.
    "insteval_fit": Case(
        "lme4::InstEval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", {"lme4": 5}, n_sim=0
    ),
}


def synthetic_visits(subjects: int, *, visits: int | None = None, seed: int = 2012) -> pd.DataFrame:
    """Synthetic growth data: 2 to 8 visits each unless given, at times that no two subjects share."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(2, 9, subjects) if visits is None else np.full(subjects, visits)
    subject = np.repeat(np.arange(subjects), counts)
    gaps = rng.uniform(0.2, 1.8, len(subject))
    time = pd.Series(gaps).groupby(subject).cumsum().to_numpy()
    error = rng.standard_normal(len(subject))
    for row in np.flatnonzero(np.diff(subject) == 0) + 1:
        carried = 0.3 ** gaps[row]
        error[row] = carried * error[row - 1] + np.sqrt(1 - carried**2) * error[row]
    intercept, slope = (rng.normal(0, sd, subjects)[subject] for sd in (1.5, 0.2))
    arm = np.array(["a", "b"])[subject % 2]
    return pd.DataFrame(
        {"subject": subject, "arm": arm, "time": time, "y": intercept + (0.5 + slope) * time + error}
    )
