"""The benchmark's models. The data come from R's packages, or are synthetic."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import synthetic_data as synthetic


@dataclass(frozen=True)
class Case:
    """A model to time, and the peers to time beside it."""

    title: str  # as in docs/performance.md
    source: str | Callable[[], pd.DataFrame]  # an R expression for the data, or a maker of synthetic data
    formula: str
    peer: str | None  # "lme4", "lme4 fit", "nlme" or "eigh"
    options: dict[str, Any] = field(default_factory=dict)
    nlme: str | None = None  # the R call, for models that lme4 cannot fit
    n_sim: int = 10_000
    python_formula: str | None = None  # for lme-python, which needs plain columns
    statsmodels: dict[str, str] | None = None  # for mixedlm-rs too
    runs: int = 3


_GROWTH = "distance ~ Sex * I(age - 11)"
_ORTHODONT = "transform(as.data.frame(nlme::Orthodont), years = age - 11)"
_OVARY = "transform(as.data.frame(nlme::Ovary), visit = ave(Time, Mare, FUN = seq_along))"
_RATINGS = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
_CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"

CASES = {
    "orthodont_intercept": Case(
        "Orthodont, random intercepts",
        _ORTHODONT,
        f"{_GROWTH} + (1 | Subject)",
        "lme4",
        python_formula="distance ~ Sex * years + (1 | Subject)",
        statsmodels={"formula": _GROWTH, "groups": "Subject"},
    ),
    "orthodont_slope": Case(
        "Orthodont, random slopes",
        _ORTHODONT,
        f"{_GROWTH} + (I(age - 11) | Subject)",
        "lme4",
        python_formula="distance ~ Sex * years + (years | Subject)",
        statsmodels={"formula": _GROWTH, "groups": "Subject", "re_formula": "I(age - 11)"},
    ),
    "penicillin_crossed": Case(
        "Penicillin, crossed factors",
        "lme4::Penicillin",
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        "lme4",
        python_formula="diameter ~ 1 + (1 | plate) + (1 | sample)",
    ),
    "orthodont_ident": Case(
        "Orthodont, random slopes and a variance for each sex",
        _ORTHODONT,
        f"{_GROWTH} + (I(age - 11) | Subject)",
        "nlme",
        {"variance": "ident(Sex)"},
        f"lme({_GROWTH}, data, ~ I(age - 11) | Subject, weights = varIdent(form = ~ 1 | Sex), control "
        "= quick)",
    ),
    "ovary_ar1": Case(
        "Ovary, AR(1) errors",
        _OVARY,
        f"{_CYCLE} + (1 | Mare)",
        "nlme",
        {"correlation": "ar1(visit | Mare)"},
        f"lme({_CYCLE}, data, ~ 1 | Mare, corAR1(form = ~ visit | Mare), control = quick)",
    ),
    "synthetic_irregular": Case(
        "Synthetic irregular visits, random slopes",
        lambda: synthetic.visits(30),
        "y ~ arm * time + (time | subject)",
        "lme4",
        python_formula="y ~ arm * time + (time | subject)",
        statsmodels={"formula": "y ~ arm * time", "groups": "subject", "re_formula": "time"},
    ),
    "synthetic_irregular_car1": Case(
        "Synthetic irregular visits, continuous AR(1) errors",
        lambda: synthetic.visits(30),
        "y ~ arm * time + (1 | subject)",
        "nlme",
        {"correlation": "car1(time | subject)"},
        "lme(y ~ arm * time, data, ~ 1 | subject, corCAR1(form = ~ time | subject), control = quick)",
    ),
    "exam_slope": Case(
        "Exam, random slopes",
        "mlmRev::Exam",
        "normexam ~ standLRT + sex + (standLRT | school)",
        "lme4",
        statsmodels={"formula": "normexam ~ standLRT + sex", "groups": "school", "re_formula": "standLRT"},
    ),
    "scots_crossed": Case(
        "ScotsSec, crossed schools",
        "mlmRev::ScotsSec",
        "attain ~ verbal * sex + (1 | primary) + (1 | second)",
        "lme4",
    ),
    "chem97_nested": Case(
        "Chem97, nested schools",
        "mlmRev::Chem97",
        "score ~ gcsecnt + gender + (1 | lea/school)",
        "lme4",
        n_sim=1_000,
    ),
    # No replicates: one fit with its studentized residuals, against one fit.
    "insteval_fit": Case("InstEval, one fit alone", "lme4::InstEval", _RATINGS, "lme4 fit", n_sim=0, runs=1),
}

# Models whose replicates share factorizations, or have many parameters. Their times include the set-up.
_HARD = {"n_sim": 2_000, "runs": 1}
CASES |= {
    "wheat_spherical": Case(
        "Wheat2, spherical correlation with a nugget",
        "nlme::Wheat2",
        "yield ~ variety",
        "nlme",
        {"correlation": "spherical(latitude + longitude, nugget=True)"},
        "gls(yield ~ variety, data, corSpher(c(28, 0.2), ~ latitude + longitude, TRUE), control = quick_gls)",
        **_HARD,
    ),
    "wheat_exp": Case(
        "Wheat2, exponential correlation",
        "nlme::Wheat2",
        "yield ~ variety",
        "nlme",
        {"correlation": "exp(latitude + longitude)"},
        "gls(yield ~ variety, data, corExp(form = ~ latitude + longitude), control = quick_gls)",
        **_HARD,
    ),
    "ovary_arma": Case(
        "Ovary, ARMA(1, 1) errors",
        _OVARY,
        f"{_CYCLE} + (1 | Mare)",
        "nlme",
        {"correlation": "arma(visit | Mare, p=1, q=1)"},
        f"lme({_CYCLE}, data, ~ 1 | Mare, corARMA(form = ~ visit | Mare, p = 1, q = 1), control = quick)",
        **_HARD,
    ),
    "synthetic_kinship": Case(
        "Synthetic related lines, kinship matrix",
        lambda: synthetic.related_lines()[0],
        "y ~ x + (1 | line)",
        "eigh",
        {"kinship": {"line": synthetic.related_lines()[1]}},
        **_HARD,
    ),
    "synthetic_sparse_crossed": Case(
        "Synthetic 1,000 subjects crossed with 400 items",
        synthetic.sparse_crossed,
        "y ~ x + (1 | s) + (1 | i)",
        "lme4",
        **_HARD,
    ),
    "synthetic_subjects_by_items": Case(
        "Synthetic 56 subjects by 32 items, slopes for both",
        synthetic.subjects_by_items,
        "y ~ a * b + (a + b | s) + (a + b | i)",
        "lme4",
        **_HARD,
    ),
    "synthetic_many_environments": Case(
        "Synthetic 100 lines at 8 sites, a variance for each site",
        synthetic.many_environments,
        "y ~ factor(e) + (1 | g) + (1 | g:e) + (1 | e:r)",
        None,
        {"variance": "ident(e)"},
        **_HARD,
    ),
    "insteval": Case(
        "InstEval, three crossed factors", "lme4::InstEval", _RATINGS, "lme4 fit", n_sim=999, runs=1
    ),
}

# The structures that lme4 lacks and nlme fits slowly.
_RATS, _RAT_DATA = (
    "weight ~ Time * Diet",
    "transform(as.data.frame(nlme::BodyWeight), Diet = paste0('d', Diet))",
)
_WHEAT = "gls(yield ~ variety, data, {}, control = quick_gls)"
_PLOTS = "transform(as.data.frame(nlme::Wheat2), row = round(latitude / 4.3), col = round(longitude / 1.2))"
for name, spread, variance, weights in (
    ("power_of_mean", "a power of the mean", "power(fitted())", "varPower()"),
    ("exp_of_mean", "exponential in the mean", "exp(fitted())", "varExp()"),
    (
        "const_power",
        "a constant plus a power of the mean",
        "const_power(fitted())",
        "varConstPower(power = 0.5)",
    ),
):
    CASES[f"rats_{name}"] = Case(
        f"BodyWeight, sd {spread}",
        _RAT_DATA,
        f"{_RATS} + (Time | Rat)",
        "nlme",
        {"variance": variance},
        f"lme({_RATS}, data, ~ Time | Rat, weights = {weights}, control = quick)",
        **_HARD,
    )
for name, theirs in (("rational", "corRatio(c(12.5, 0.2)"), ("linear", "corLin(c(28, 0.2)")):
    CASES[f"wheat_{name}"] = Case(
        f"Wheat2, {name} correlation with a nugget",
        "nlme::Wheat2",
        "yield ~ variety",
        "nlme",
        {"correlation": f"{name}(latitude + longitude, nugget=True)"},
        _WHEAT.format(f"{theirs}, ~ latitude + longitude, TRUE)"),
        **_HARD,
    )
CASES |= {
    "orthodont_toeplitz": Case(
        "Orthodont, Toeplitz correlation",
        _ORTHODONT,
        _GROWTH,
        "nlme",
        {"correlation": "toeplitz(age | Subject)"},
        f"gls({_GROWTH}, data, corARMA(form = ~ 1 | Subject, p = 3), control = quick_gls)",
    ),
    # nlme has no such structures, so it fits the nearest that it has.
    "orthodont_ante": Case(
        "Orthodont, antedependence for each sex",
        _ORTHODONT,
        _GROWTH,
        "nlme",
        {"correlation": "ante(age | Subject, by=Sex)"},
        f"gls({_GROWTH}, data, corSymm(form = ~ 1 | Subject), control = quick_gls)",
    ),
    "wheat_separable": Case(
        "Wheat2, AR(1) by AR(1)",
        _PLOTS,
        "yield ~ variety",
        "nlme",
        {"correlation": "ar1(row) * ar1(col)"},
        _WHEAT.format("corExp(form = ~ row + col, metric = 'manhattan')"),
        **_HARD,
    ),
}
for name, addition, formula, nugget in (
    ("", "", "y ~ variety", False),
    ("_nugget", " with a nugget", "y ~ variety", True),
    ("_random", " with random varieties", "y ~ 1 + (1 | variety)", False),
):
    CASES[f"synthetic_field{name}"] = Case(
        f"Synthetic field of 40 by 25 plots, AR(1) by AR(1){addition}",
        synthetic.field_trial,
        formula,
        None,
        {"correlation": f"ar1(row) * ar1(col, nugget={nugget})"},
        n_sim=999,
        runs=1,
    )
