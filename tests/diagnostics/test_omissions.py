"""Faults of structure, planted in synthetic data, and the sizes of departures."""

import json
import re

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from synthetic import fitted, study

import lmmresid as lr
from lmmresid.diagnostics.checks import select


def table(seed=1):
    """40 subjects in 8 sites with 6 visits, seen by 5 raters."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(40), 6)
    data = pd.DataFrame(
        {"g": g, "site": g % 8, "t": np.tile(np.arange(6), 40), "rater": rng.integers(5, size=240)}
    )
    data = data.assign(arm=np.where(g < 20, "a", "b"), side=np.tile(["l", "r"], 120))
    data = data.assign(x=rng.normal(size=240), z=rng.uniform(1, 9, 240), e=rng.normal(size=240))
    return data.assign(
        b=rng.normal(size=40)[g], c=rng.normal(size=40)[g], k=rng.normal(size=(8, 5))[g % 8, data.rater]
    )


MODEL = "y ~ x + log(z) + arm + side + (1 | g) + (1 | site) + (1 | rater)"
FAULTS = {
    "I(x^2)": ("missing_fixed", lambda d: d.e + 0.5 * d.x**2),
    "I(log(z)^2)": ("missing_fixed", lambda d: d.e + 1.5 * np.log(d.z) ** 2),
    "x:log(z)": ("missing_fixed", lambda d: d.e + d.x * np.log(d.z)),
    "arm:x": ("missing_fixed", lambda d: d.e + d.x * (d.arm == "a")),
    "arm:side": ("missing_fixed", lambda d: d.e + 2 * (d.side == "l") * (d.arm == "a")),
    "t": ("missing_fixed", lambda d: d.e + 0.4 * d.t),
    "(0 + x | g)": ("missing_random", lambda d: d.e + d.c * d.x),
    "(0 + t | g)": ("missing_random", lambda d: d.e + 0.6 * d.c * (d.t - 2.5)),
    "(1 | g:side)": ("missing_random", lambda d: d.e + 2 * d.c * (d.side == "l")),
    "(1 | site:rater)": ("missing_random", lambda d: d.e + 1.2 * d.k),
    "ident(arm)": ("unequal_variance", lambda d: d.e * np.where(d.arm == "a", 2.2, 1)),
    "ident(t)": ("unequal_variance", lambda d: d.e * np.where(d.t.isin([2, 3]), 3, 1)),
    "exp(x)": ("unequal_variance", lambda d: d.e * np.exp(0.5 * d.x)),
}


@pytest.mark.long
@pytest.mark.parametrize("term", FAULTS)
def test_the_missing_term_is_named_and_its_remedy_mends_it(term):
    name, errors = FAULTS[term]
    data = table().assign(y=lambda d: d.b + errors(d))
    result = lr.diagnose(lr.fit(MODEL, data), n_sim=199, rng=1, checks=name)
    assert not result.passed
    assert term in result.checks[name].outside
    call = result.to_dict()["checks"][name]["remedies"][0]["call"]
    option, _, value = call.partition("=") if call.startswith("variance") else ("formula", "", call)
    mended = lr.fit(**{"formula": MODEL, "data": data, option: json.loads(value)}, method="ml")
    assert mended.loglik > lr.fit(MODEL, data, method="ml").loglik + 8
    assert term not in [one.term for one in select(mended._record, name, None).statistics[name]._candidates]


def test_what_the_model_has_is_no_candidate():
    def candidates(name, formula, **options):
        fit = lr.fit(formula, table().assign(y=lambda d: d.b + d.e + d.c * d.t), **options)
        statistic = select(fit._record, "default", None).statistics.get(name)
        return [one.term for one in statistic._candidates] if statistic else []

    assert candidates("missing_fixed", "y ~ arm * factor(t) + (1 | g)") == []
    assert candidates("missing_fixed", "y ~ poly(t, 2) + (1 | g)") == [
        "I(t^3)",
        "a further bend in t (degree 4)",
    ]
    assert candidates("missing_random", "y ~ arm + t + (t | g)") == []
    assert candidates("missing_random", "y ~ t", correlation="us(t | g)") == []
    assert candidates("missing_random", "y ~ t", correlation="ar1(t | g)") == ["(1 | g)", "(0 + t | g)"]
    assert candidates("unequal_variance", "y ~ arm + t", variance="ident(t)") == ["ident(arm)"]


@pytest.mark.parametrize("name", ["intercept", "ar1_crossed", "weights_offset"])
def test_a_single_column_is_scored_by_its_t_value_and_sized_by_its_estimate(name):
    fit = fitted(name, study().assign(y=lambda d: d.y + 2 * d.x**2))
    plain, w = dense.from_fit(fit), study().x.to_numpy() ** 2
    statistic = select(fit._record, "missing_fixed", False).statistics["missing_fixed"]
    at = [one.term for one in statistic._candidates].index("I(x^2)")
    assert statistic(fit._record.batch)[at, 0] == pytest.approx(
        abs(w @ plain.Q @ plain.y) / np.sqrt(w @ plain.Q @ w)
    )
    if name == "intercept":
        part = (w - plain.X @ np.linalg.lstsq(plain.X, w)[0]) * (w @ plain.Q @ plain.y) / (w @ plain.Q @ w)
        finding = (
            lr.diagnose(fit, n_sim=99, rng=1, checks="missing_fixed", time=False)
            .checks["missing_fixed"]
            .finding
        )
        assert f"by {np.sqrt(np.mean(part**2)) / fit.sigma:.2g} standard deviations" in finding


def test_pairs_of_visits_and_moments_are_what_their_names_say(orthodont_fit):
    checks = lr.diagnose(orthodont_fit, n_sim=19, rng=1).checks
    e = orthodont_fit.residuals(scale="studentized")
    wide = orthodont_fit.residuals().to_numpy().reshape(27, 4)
    unit = wide / np.linalg.norm(wide, axis=0)
    assert_allclose(checks["visit_covariance"].observed, (unit.T @ unit)[np.triu_indices(4, 1)])
    effects = orthodont_fit.random_effects(scale="studentized")["Subject"]
    assert_allclose(checks["shape"].observed, [stats.kurtosis(e), stats.skew(e), *stats.skew(effects)])


def test_compound_symmetry_is_found_wrong_in_any_row_order():
    rng, lags = np.random.default_rng(1), np.abs(np.subtract.outer(range(5), range(5)))
    y = rng.multivariate_normal(np.zeros(5), 0.8**lags, 100, method="cholesky").ravel()
    data = pd.DataFrame({"g": np.arange(500) // 5, "visit": [f"V{i % 5 + 1}" for i in range(500)], "y": y})
    results = [
        lr.diagnose(lr.fit("y ~ visit", one, correlation="cs(1 | g)"), n_sim=199, rng=1)
        for one in (data, data.sample(frac=1, random_state=1))
    ]
    assert not any(result.checks["visit_covariance"].passed for result in results)
    assert_allclose(*(result.checks["visit_covariance"].observed for result in results), atol=1e-6)


def test_an_outlier_is_named_however_the_correlation_is_written():
    data = table().assign(y=lambda d: 4 * d.b + d.e + 8 * (d.index == 52))
    fits = [lr.fit("y ~ t + (1 | g)", data), lr.fit("y ~ t", data, correlation="cs(1 | g)")]
    found = [lr.diagnose(fit, n_sim=499, rng=1).outliers for fit in fits]
    assert [list(one.index) for one in found] == [[52], [52]]
    assert found[1].deletion[52] == pytest.approx(found[0].studentized[52], abs=1e-4)
    assert found[1].studentized[52] == fits[1].residuals(scale="studentized")[52]
    assert list(lr.search_outliers(fits[1], n_sim=999, rng=1).trail.index) == [52]


def many_rows(df, n=20_000):
    rng, g = np.random.default_rng(1), np.arange(n) // 20
    x = rng.normal(size=n)
    return lr.fit("y ~ x + (1 | g)", {"g": g, "x": x, "y": x + rng.normal(size=n)[g] + rng.standard_t(df, n)})


def test_a_slight_departure_is_called_slight_and_a_large_one_is_not():
    slight, large = (lr.diagnose(many_rows(df), n_sim=199, rng=1) for df in (20, 4))
    assert slight.summary().startswith("FAIL. The residuals depart from this model, but only slightly")
    assert [result.to_dict()["slight"] for result in (slight, large)] == [True, False]
    assert "slight" not in large.summary().split("\n")[0]
    kurtosis = float(re.search(r"kurtosis of the errors ([\d.]+)", slight.checks["shape"].finding)[1])
    assert kurtosis == pytest.approx(6 / (20 - 4), abs=0.15)


def test_heavy_tails_are_no_trend_in_the_variance():
    fit = many_rows(6, 3000)
    checks = lr.diagnose(fit, n_sim=199, rng=1, checks=["variance_trend", "unequal_variance"]).checks
    assert all(check.passed for check in checks.values())
    line = lr.diagnose(fit, n_sim=199, rng=1, checks="variance_trend[absolute]").to_dict()["checks"]
    assert "no clear trend" in line["variance_trend"]["finding"]
    assert line["variance_trend"]["remedies"] == []
