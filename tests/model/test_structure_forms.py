"""Every structure, with every form of its arguments that the manual gives, on synthetic data."""

import dense
import numpy as np
import pandas as pd
import pytest
from synthetic import KINSHIP, study

import lmmresid as lr

DATA = study(subjects=12, visits=4, keep=0.95).assign(
    label=lambda d: "V" + (d.visit + 7).astype(str),
    date=lambda d: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * d.visit, "D"),
    row=lambda d: d.index,
    y=lambda d: d.y.mask(d.index == 5),
)
TIMES = ["visit | subject", "1 | subject", "label | site/subject", "date | site:subject"]
CORRELATIONS = [
    *("cs(1 | subject)", "cs(~ 1 | site/subject)"),
    *(f"{kind}({form})" for kind in ("ar1", "car1") for form in [*TIMES, "row", "1"]),
    *(f"arma({form}, q=1)" for form in [*TIMES, "row", "1"]),
    *("arma(visit | subject, p=2)", "arma(row | site, p = 1, q = 1)", "car1(time | subject)"),
    *(f"{kind}({form})" for kind in ("us", "toeplitz", "ante") for form in TIMES),
    *(
        "cs(1 | subject, by=sex)",
        "car1(time | subject, by='sex')",
        "ar1(row, by=sex)",
        "exp(east, by=sex:half)",
    ),
    *(
        "ar1(lane) * ar1(label)",
        "ar1(lane, nugget=TRUE) * car1(visit)",
        "car1(lane | sex) * ar1(visit, by=sex)",
    ),
    *(
        f"{kind}({form})"
        for kind in ("exp", "gauss", "spherical", "rational", "linear")
        for form in ("east + north", "date | subject", "east + north | site, nugget=TRUE")
    ),
]
VARIANCES = [
    *("ident(sex)", "ident(sex:half)", "ident(date)", "ident(x > 0)"),
    *("ident(site, separate=['c1', 'c4'])", 'ident(site, separate=c("c1"))', "ident(visit, separate=2)"),
    *(
        f"{kind}({form})"
        for kind in ("power", "exp")
        for form in ("time", "time | sex", "sqrt(w) | sex:half")
    ),
    *("power(fitted())", "power(~ fitted(.) | sex)", "exp(fitted()) * ident(sex)", "const_power(time | sex)"),
    *("const_power(fitted())", "exp(date)", "ident(sex) * power(time)"),
]
TERMS = [
    *("(1 | site/subject)", "(1 | site) + (1 | rater)", "(0 + half | subject)", "(x || subject)"),
    *(f"{kind}(0 + phase | site:sex)" for kind in ("us", "diag", "iid", "cs", "ar1")),
    *("diag(x | site/subject)", "iid(x | subject)", "cs(x | subject)", "ar1(0 + label | site)"),
]
FORMS = [
    *(("1", {"correlation": text}) for text in CORRELATIONS),
    *(("1", {"variance": text}) for text in VARIANCES),
    *((term, {}) for term in TERMS),
    ("1", {"correlation": "us(label | subject)", "variance": "ident(label)"}),
    ("(1 | site)", {"correlation": "ar1(date | subject)", "variance": "exp(x)", "weights": "w"}),
    ("iid(0 + half | subject)", {"kinship": {"subject": KINSHIP}}),
]


@pytest.mark.long
@pytest.mark.parametrize(
    ("term", "options"),
    FORMS,
    ids=[
        " ".join([term, *(one for one in options.values() if isinstance(one, str))])
        for term, options in FORMS
    ],
)
@pytest.mark.filterwarnings(
    "error::lmmresid.DataWarning", "ignore::lmmresid.ConvergenceWarning", "ignore:us.* frees the correlations"
)
def test_it_is_fitted_and_diagnosed(term, options):
    fit = lr.fit(f"y ~ x + {term}", DATA, **options)
    kinship = KINSHIP if "kinship" in options else None
    assert fit.converged
    assert fit.loglik == pytest.approx(dense.from_fit(fit, kinship=kinship).loglik("reml"), abs=1e-6)
    result = lr.diagnose(fit, n_sim=39, alpha=0.2, rng=1, n_jobs=1)
    assert result.n_failed == 0
    assert all(np.isfinite(check.observed).all() for check in result.checks.values())
    assert fit.formula in result.summary(verbose=True)
