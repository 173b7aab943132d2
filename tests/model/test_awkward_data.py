import re
import warnings

import dense
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from synthetic import KINSHIP, study

import lmmresid as lr

FORMULA = "y ~ sex * time + (time | subject)"
DATA = study()


def studentized(data, formula=FORMULA, **options):
    return lr.fit(formula, data, **options).residuals(scale="studentized").to_numpy()


@pytest.mark.parametrize("column", ["y", "sex", "time", "subject", "w", "site", "visit"])
def test_missing_values_with_a_repeated_index(column):
    options = {"weights": "w", "variance": "ident(site)", "correlation": "ar1(visit | subject)"}
    gone = np.isin(np.arange(len(DATA)), [3, 40, 41])
    data = DATA.assign(**{column: DATA[column].mask(gone)}, unused=np.nan).set_index(np.arange(len(DATA)) % 7)
    fit = lr.fit(FORMULA, data, **options)
    residuals = fit.residuals(scale="studentized")
    assert residuals.index.equals(data.index)
    assert residuals[gone].isna().all()
    assert_allclose(residuals[~gone], studentized(DATA[~gone], **options), atol=1e-5)
    assert f"3 of {len(DATA)} rows were left out" in fit.summary()
    assert list(fit.left_out) == [f"missing {column}"] * 3


NUMBERS = DATA.subject.str[1:].astype(int)


@pytest.mark.parametrize(
    "labels",
    [
        NUMBERS,
        NUMBERS * 0.5,
        NUMBERS.astype("Int64"),
        DATA.subject.astype("string"),
        DATA.subject.astype(pd.CategoricalDtype([*KINSHIP.index[::-1], "unused"])),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(NUMBERS, "D"),
        NUMBERS.map(lambda number: number if number % 2 else f"no {number}"),
    ],
)
def test_group_labels_of_any_dtype(labels):
    fit = lr.fit(FORMULA, DATA.assign(subject=labels))
    assert_allclose(fit.residuals(scale="studentized"), studentized(DATA), atol=1e-6)
    assert set(fit.random_effects()["subject"].index) == set(labels)


@pytest.mark.parametrize(
    "sex", [DATA.sex.astype("string"), DATA.sex.astype(pd.CategoricalDtype(["x", "m", "f"])), DATA.sex == "m"]
)
@pytest.mark.filterwarnings("error")
def test_factors_of_any_dtype(sex):
    assert_allclose(studentized(DATA.assign(sex=sex)), studentized(DATA), atol=1e-6)


def test_polars_frames():
    assert_allclose(studentized(pl.DataFrame(DATA.to_dict("list"))), studentized(DATA))


def test_inner_labels_may_restart_in_each_outer_group():
    restarting = DATA.assign(subject=NUMBERS // 6)
    assert_allclose(
        studentized(restarting, "y ~ (1 | site/subject)"),
        studentized(DATA, "y ~ (1 | site) + (1 | subject)"),
        atol=1e-6,
    )


@pytest.mark.parametrize("column", ["y", "time"])
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-7, 0), (1, 1e9), (1e-7, 1), (1e3, -1e12)])
@pytest.mark.filterwarnings("error")
def test_units_and_origin_do_not_matter(column, scale, shift):
    moved = lr.fit(FORMULA, DATA.assign(**{column: DATA[column] * scale + shift}))
    assert_allclose(moved.residuals(scale="studentized"), studentized(DATA), atol=1e-4)
    checks = ["conditional_qq", "variance_trend"]
    results = [lr.diagnose(fit, n_sim=400, rng=1, checks=checks) for fit in (moved, lr.fit(FORMULA, DATA))]
    assert_allclose(
        results[0].checks["conditional_qq"].upper, results[1].checks["conditional_qq"].upper, atol=1e-3
    )
    assert_allclose(
        results[0].checks["variance_trend"].observed, results[1].checks["variance_trend"].observed, atol=1e-3
    )


def test_aliased_columns_and_empty_cells_are_dropped_and_named():
    data = DATA.assign(far=DATA.x * 2 + 1e6).query("sex == 'f' or phase != 'c'")
    with pytest.warns(lr.DataWarning, match=r"aliased.*: x, sex\[T.m\]:phase\[T.c\]"):
        fit = lr.fit("y ~ far + x + sex * phase + (1 | subject)", data)
    cells = data.assign(cell=data.sex + data.phase)
    assert_allclose(
        fit.residuals(scale="studentized"), studentized(cells, "y ~ x + cell + (1 | subject)"), atol=1e-6
    )


def test_leverage_one_and_groups_with_one_row():
    data = DATA.assign(
        own=DATA.index == 5, subject=DATA.subject.mask(DATA.index < 2, DATA.index.astype(str) + "!")
    )
    fit = lr.fit("y ~ own + time + (time | subject)", data)
    assert fit.residuals(scale="studentized").isna().tolist() == data.own.tolist()
    assert_allclose(
        fit.residuals(scale="studentized").drop(5),
        np.delete(dense.from_fit(fit).studentized("conditional"), 5),
        atol=1e-7,
    )
    assert "Leverage one: the model fits row 5 exactly" in fit.summary()
    result = lr.diagnose(fit, n_sim=99, rng=1)
    assert result.n_failed == 0
    assert (
        len(result.checks["conditional_qq"].observed)
        == len(result.checks["marginal_qq"].observed)
        == len(data) - 1
    )
    assert np.isfinite(result.checks["fixed_qq"].observed).all()


@pytest.mark.parametrize("random", ["(1 | g)", "(x | g)", "(x || g)"])
def test_zero_variance_is_studentized_by_its_limit(random):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(12), 6), "x": np.tile(np.arange(6.0), 12), "y": rng.normal(size=72)}
    )
    data["y"] -= 0.9 * lr.fit("y ~ factor(g) * x", data).fitted()
    fit = lr.fit(f"y ~ x + {random}", data)
    assert fit.singular
    assert not fit.random_effects()["g"].to_numpy().any()
    assert not fit.random_effects(scale="standardized")["g"].to_numpy().any()
    assert_allclose(
        dense.effects_vector(fit, "studentized"), dense.from_fit(fit).studentized_effects(), atol=1e-8
    )
    result = lr.diagnose(fit, n_sim=200, rng=1, checks=["default", "random_part_qq", "random_lines"])
    assert result.n_failed == 0 < result.n_singular


def test_a_correlation_of_one():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(12), 6), "x": np.tile(np.arange(6.0), 12), "y": rng.normal(size=72)}
    )
    data["y"] += rng.normal(size=12)[data.g] * (1 + data.x) - 0.9 * lr.fit("y ~ factor(g) * x", data).fitted()
    fit = lr.fit("y ~ x + (x | g)", data)
    assert fit.singular
    assert fit.variance_components.correlation.max() == pytest.approx(1, abs=1e-6)
    assert_allclose(
        dense.effects_vector(fit, "studentized"), dense.from_fit(fit).studentized_effects(), atol=1e-6
    )


def test_summary_names_numeric_columns_and_few_degrees_of_freedom():
    summary = lr.fit("y ~ visit + sex + (1 | site) + (1 | subject)", DATA).summary()
    assert "Numeric      visit (taken as numbers" in summary
    assert "Intercept | site has only 5 degrees of freedom" in summary
    assert "subject has only" not in summary


def test_later_changes_to_the_table_do_not_reach_the_fit():
    data = DATA.copy()
    fit = lr.fit(FORMULA, data)
    data.loc[:, "y"] = 0.0
    assert fit.drop([0]).loglik == pytest.approx(lr.fit(FORMULA, DATA.drop(0)).loglik)


def test_a_collapsing_or_tiny_variance_group_is_reported():
    data = DATA.assign(y=DATA.y.mask(DATA.site == "c2", 5.0), site=DATA.site.mask(DATA.index == 0, "lone"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = lr.fit("y ~ site + (1 | subject)", data, variance="ident(site)")
    messages = " ".join(str(one.message) for one in caught if one.category is lr.ConvergenceWarning)
    assert re.search("variance of c2.* collapses to zero", messages)
    assert "lone has too few rows" in messages
    assert "collapses" in " ".join(fit.notes)


@pytest.mark.filterwarnings("error")
def test_variances_truly_far_apart():
    sd = np.repeat([1, 3, 5000.0], 20)
    data = pd.DataFrame({"g": np.repeat(list("abc"), 20), "y": sd * np.random.default_rng(1).normal(size=60)})
    components = lr.fit("y ~ g", data, variance="ident(g)").variance_components
    assert_allclose(components.sd[1:], data.groupby("g").y.std(), rtol=1e-5)


def test_a_range_that_runs_off_is_reported():
    with pytest.warns(lr.ConvergenceWarning, match="runs far past the extent"):
        lr.fit("I(y + 30 * east) ~ x", DATA, correlation="exp(east + north, nugget=True)")


def test_kinship_from_a_file_and_with_one_row_per_level(tmp_path):
    data = DATA.drop_duplicates("subject")
    KINSHIP.iloc[::-1].to_csv(tmp_path / "k.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lr.ConvergenceWarning)
        fit = lr.fit("y ~ x + (1 | subject)", data, kinship={"subject": tmp_path / "k.csv"})
    assert fit.loglik == pytest.approx(dense.from_fit(fit, kinship=KINSHIP).loglik("reml"), abs=1e-6)
    assert "degrees of freedom" in lr.diagnose(fit, n_sim=99, rng=1).skipped["fixed_qq"]


def with_value(column, value, dtype=None):
    return DATA.assign(
        **{column: DATA[column].astype(dtype or DATA[column].dtype).mask(DATA.index == 7, value)}
    )


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ (1 | site)", DATA.assign(site="c"), {}, "site has only one level"),
        ("y ~ (1 | x)", DATA, {}, "x has one level per row"),
        ("y ~ site + (1 | site)", DATA, {}, "fixed or as random"),
        ("log(y) ~ x", with_value("y", 0), {}, r"log\(y\) .* row 7 .*log of zero"),
        ("y ~ log(w)", with_value("w", -1), {}, r"log\(w\) .* row 7 \(first with w = -1"),
        (FORMULA, with_value("time", np.inf), {}, "'time' is infinite in row 7"),
        (FORMULA, with_value("w", 0), {"weights": "w"}, "'w' must be positive.*row 7"),
        (FORMULA, DATA, {"weights": DATA.w}, "name of a column"),
        (FORMULA, DATA.assign(y=0.1), {}, "y is constant"),
        (FORMULA, DATA.assign(y=1e9 + 3 * DATA.time), {}, "perfect fit"),
        (FORMULA, DATA.assign(y=NUMBERS**2 + NUMBERS % 5 * DATA.time), {}, "perfect fit"),
        ("y ~ x + time", DATA[:3], {}, "perfect fit"),
        (FORMULA, with_value("y", "<0.5", object), {}, "<0.5"),
        (FORMULA, with_value("time", "n.d.", object), {}, r"n\.d\."),
        (FORMULA, DATA.assign(time=np.nan), {}, "No complete rows.*time is missing"),
        (FORMULA, DATA[:0], {}, "No complete rows"),
        (FORMULA, DATA, {"method": "remel"}, "Did you mean 'reml'"),
        (FORMULA, DATA, {"variance": "site"}, "should look like"),
        (FORMULA, DATA, {"correlation": "corAR1(form = ~ 1 | site)"}, r'nlme.*correlation="ar1\('),
        (FORMULA, DATA, {"variance": "varIdent()"}, r'nlme.*variance="ident\('),
        (FORMULA, DATA.set_index("y"), {}, "'y' is in the index"),
        (FORMULA, DATA, {"variance": "idnet(x)"}, "Did you mean 'ident'"),
        (FORMULA, DATA, {"variance": "idnet(site)"}, "Did you mean 'ident'"),
        (FORMULA, DATA, {"variance": "ident(site, separate=['c9'])"}, "no level of site 'c9'"),
        (FORMULA, DATA, {"variance": "ident(site, separate=[c1])"}, "in quotes"),
        (FORMULA, DATA, {"variance": "ident(sex) * exp(sex == 'm')"}, "same differences"),
        (FORMULA, with_value("w", 0), {"variance": "power(w)"}, "zero in row 7"),
        (FORMULA, DATA, {"correlation": "ar1(time | subject)"}, r"car1\(time \| subject\)"),
        (FORMULA, DATA, {"correlation": "ar1(visit | site)"}, "visit = 1 is repeated within site c0"),
        (FORMULA, DATA, {"correlation": "us(phase | subject)"}, "phase = a is repeated within subject s00"),
        (FORMULA, DATA, {"correlation": "exp(visit)"}, "nugget=True"),
        (FORMULA, DATA, {"correlation": "ar1(visit | subject, p=2)"}, "no option 'p'"),
        (FORMULA, DATA, {"correlation": "arma(visit | subject)"}, "p=1, q=1"),
        (FORMULA, DATA, {"kinship": {"subject": KINSHIP[1:]}}, "no row for s00"),
        (FORMULA, DATA, {"kinship": {"subject": KINSHIP - 2 * np.eye(26)}}, "not positive semidefinite"),
        (FORMULA, DATA, {"kinship": {"subject": KINSHIP * np.tri(26)}}, "not symmetric"),
        (FORMULA, DATA, {"kinship": {"line": KINSHIP}}, "'line'"),
    ],
)
def test_bad_input_names_its_cause(formula, data, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.fit(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ factor(a)", {}, r"limit is 3,000. Most come from factor\(a\)"),
        ("y ~ (1 | a) + (1 | b)", {}, "crossed or related effects of .*limit is 5,000"),
        ("y ~ 1", {"correlation": "exp(y)"}, "40,000 rows in one block"),
        ("y ~ 1", {"variance": "ident(a)"}, r"variances in ident\(a\)"),
        ("y ~ (0 + factor(a) | b)", {}, "limit is 3,000"),
    ],
)
def test_models_past_the_limits_are_refused(formula, options, message):
    rng = np.random.default_rng(1)
    data = {
        "a": rng.integers(0, 9000, 40_000),
        "b": rng.integers(0, 9000, 40_000),
        "y": rng.normal(size=40_000),
    }
    with pytest.raises(lr.LmmresidError, match=message):
        lr.fit(formula, data, **options)
