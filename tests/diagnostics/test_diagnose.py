import dataclasses
import json
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from synthetic import fitted

import lmmresid as lr
from lmmresid.api.diagnosing import wrap_diagnosis
from lmmresid.core import workers
from lmmresid.core.seeds import Streams
from lmmresid.diagnostics import bootstrap
from lmmresid.diagnostics.checks import select
from lmmresid.diagnostics.settings import replicate_count
from lmmresid.engine import FixedAnalysis
from lmmresid.engine.search import maxima


def test_orthodont(orthodont_result):
    """The values come from 4,999 separate lmer fits. Their p-values vary by about a quarter between seeds."""
    result, interval = orthodont_result, orthodont_result.checks["conditional_interval"]
    assert not result.passed
    assert result.checks["variance_trend"].passed  # the heavy tails lower the line, but do not tilt it
    assert (-interval.lower, interval.upper) == pytest.approx((3.37, 3.37), abs=0.06)
    assert result.outliers.studentized.to_dict() == pytest.approx({"M09.3": 4.430, "M13.1": -3.916}, abs=5e-4)
    assert result.outliers.outside_qq["M09.3"]
    assert result.checks["conditional_qq"].p_value < 0.02
    assert result.checks["random_qq[Intercept|Subject]"].p_value == pytest.approx(0.12, abs=0.08)
    assert result.checks["random_qq[I(age - 11)|Subject]"].p_value == pytest.approx(0.19, abs=0.08)
    assert (result.n_singular / result.n_sim, result.n_failed) == (pytest.approx(0.25, abs=0.03), 0)
    assert "agrees with the conditional QQ plot" in result.summary(verbose=True)
    assert ".downweight(['M09.3', 'M13.1'])" in result.summary()
    assert result.outliers.columns[:2].tolist() == ["Subject", "Sex"]


def test_orthodont_without_its_outliers(orthodont_fit):
    one = lr.diagnose(orthodont_fit.drop(["M09.3"]), rng=1)
    assert list(one.outliers.index) == ["M13.1"]
    assert 0.01 < one.checks["conditional_qq"].p_value < 0.12
    both = lr.diagnose(orthodont_fit.drop(["M09.3", "M13.1"]), rng=1)
    assert both.passed
    assert both.outliers.empty
    assert both.checks["conditional_qq"].p_value == pytest.approx(0.73, abs=0.1)


def test_mussels(external):
    data = external("mussels").set_axis(range(1, 83))
    raw = lr.diagnose(lr.fit("M ~ S", data), rng=1)
    assert not raw.checks["conditional_qq"].passed
    assert not raw.checks["variance_trend"].passed
    logs = lr.fit("log(M) ~ log(S)", data)
    interval = lr.diagnose(logs, rng=1).checks["conditional_interval"]
    assert interval.outside == [8, 48]
    assert (-interval.lower, interval.upper) == pytest.approx((3.34, 3.34), abs=0.06)
    clean = lr.diagnose(logs.drop([8, 48]), rng=1)
    assert clean.passed
    assert all(
        clean.checks[name].passed for name in ("conditional_qq", "conditional_interval", "variance_trend")
    )


def test_coop_names_the_noisy_laboratory_and_its_remedy():
    coop = lr.load_dataset("coop")
    result = lr.diagnose(lr.fit("log(Conc) ~ Spc + (1 | Lab)", coop), n_sim=2000, rng=1)
    assert "too noisy: L4" in result.checks["group_spread[Lab]"].finding
    assert 'variance="ident(Lab)"' in result.summary()
    remedied = lr.diagnose(
        lr.fit("log(Conc) ~ Spc + (1 | Lab)", coop, variance="ident(Lab)"), n_sim=99, rng=1
    )
    assert "group_spread[Lab]" not in remedied.checks


def test_the_advice_names_every_outlier():
    y = np.r_[np.linspace(30, 25, 10), np.random.default_rng(1).normal(size=2000)]
    result = lr.diagnose(lr.fit("y ~ 1", pd.DataFrame({"y": y})), n_sim=999, rng=1)
    assert list(result.outliers.index) == list(range(10))
    assert f".downweight({list(range(10))})" in result.summary()


def test_suggested_calls_run_even_with_awkward_names():
    coop = lr.load_dataset("coop").rename(columns={"Lab": "the lab", "Conc": "mg/l"})
    coop = coop.assign(run=np.tile(np.arange(42), 6))
    fit = lr.fit("`mg/l` ~ Spc + run + (1 | `the lab`)", coop, method="ml")
    advice = lr.diagnose(fit, n_sim=199, rng=1, time="run").advice()
    assert {"transform", "random", "variance", "correlation"} <= set(advice.kind)
    for one in advice.itertuples():
        mended = eval(one.call, {"lr": lr, "data": coop})
        assert one.kind == "transform" or fit.bic - mended.bic >= one.gain - 1e-6


def test_curves_are_what_their_names_say(orthodont_fit, orthodont):
    names = [
        "default",
        "variance_trend[squared]",
        "conditional_half_normal",
        "standardized_random_qq",
        "random_part_qq",
    ]
    checks = lr.diagnose(
        orthodont_fit, n_sim=99, rng=1, time="age", checks=[*names, "linearity[age]", "random_lines"]
    ).checks
    e, fitted_values = orthodont_fit.residuals(scale="studentized"), orthodont_fit.fitted()
    marginal, effects = (
        orthodont_fit.residuals("marginal", scale="studentized"),
        orthodont_fit.random_effects()["Subject"],
    )
    whitened = orthodont_fit.residuals(scale="whitened").to_numpy().reshape(27, 4)
    expected = {
        "conditional_qq": np.sort(e),
        "conditional_interval": e,
        "conditional_half_normal": np.sort(e.abs()),
        "marginal_qq": np.sort(marginal),
        "fixed_qq": np.sort(orthodont_fit.as_fixed().residuals(scale="studentized")),
        "random_part_qq": np.sort(orthodont_fit.residuals("random", scale="studentized")),
        "standardized_random_qq[Intercept|Subject]": np.sort(effects.Intercept) / np.sqrt(3.3500966),
        "group_spread[Subject]": np.sqrt((e**2).groupby(orthodont.Subject).mean()),
        "linearity[age]": marginal.groupby(orthodont.age).mean(),
        "autocorrelation": [
            (whitened[:, lag:] * whitened[:, :-lag]).mean() / (whitened**2).mean() for lag in (1, 2, 3)
        ],
        "random_lines[Subject]": effects.to_numpy() @ np.stack([np.ones(15), np.linspace(-3, 3, 15)]),
    }
    for name, values in expected.items():
        assert_allclose(checks[name].observed, values, atol=1e-6, err_msg=name)
    for name, sizes in (("variance_trend", e.abs()), ("variance_trend[squared]", e**2)):
        line = np.polyval(np.polyfit(fitted_values, sizes, 1), [fitted_values.min(), fitted_values.max()])
        assert_allclose(checks[name].observed[[0, -1]], line)


def test_replicates_are_refitted_and_keep_the_fixed_part(orthodont_fit, orthodont):
    seen = []

    def spy(residuals, fitted_values):
        seen.append((residuals.copy(), fitted_values.copy()))
        return residuals.max()

    lr.diagnose(orthodont_fit, n_sim=19, rng=7, checks=spy, rounding=None)
    batch = orthodont_fit._record.batch
    y = (batch.fitted_marginal + batch.sigma * batch.problem.draw(batch.params, 19, Streams(7)[0]))[:, -1]
    single = lr.fit(orthodont_fit.formula, orthodont.assign(distance=y))
    assert_allclose(seen[-1], [single.residuals(scale="studentized"), single.fitted()], atol=1e-5)


def test_lags_follow_the_time_values():
    fit = fitted("ar1")
    whitened = pd.Series(
        fit.residuals(scale="whitened").to_numpy(),
        pd.MultiIndex.from_frame(fit._record.data[["subject", "visit"]]),
    )
    wide = whitened.unstack()
    expected = [np.nanmean(wide * wide.shift(lag, axis=1)) / np.mean(whitened**2) for lag in (1, 2, 3, 4, 5)]
    assert_allclose(lr.diagnose(fit, n_sim=19, rng=1).checks["autocorrelation"].observed, expected)


def test_own_statistic_has_its_known_null_distribution():
    """In a linear model, a squared studentized residual over the degrees of freedom is a beta variate."""
    fit = lr.fit("loss ~ air + water + acid", lr.load_dataset("stackloss"))

    def last_row(residuals):
        return residuals[-1]

    check = lr.diagnose(fit, n_sim=20_000, rng=1, checks=[last_row, lambda e: e[:3]]).checks["last_row"]
    assert check.upper[0] == pytest.approx(np.sqrt(17 * stats.beta.ppf(0.95, 0.5, 8)), abs=0.03)
    assert check.p_value == pytest.approx(2 * stats.t.sf(3.3305, 16), abs=0.002)
    with pytest.raises(lr.LmmresidError, match="must give a finite number"):
        lr.diagnose(fit, n_sim=99, checks=lambda e: e[e > 0])


def test_large_data_keep_the_tails_and_a_bounded_middle():
    y = np.random.default_rng(1).normal(size=5000)
    fit = lr.fit("y ~ 1", {"y": y})
    result = lr.diagnose(fit, n_sim=99, rng=1)
    observed, ordered = result.checks["conditional_qq"].observed, np.sort(fit.residuals(scale="studentized"))
    assert len(observed) == 1000
    assert_array_equal([observed[:250], observed[-250:]], [ordered[:250], ordered[-250:]])
    assert result.skipped == {"variance_trend": "all fitted values are equal"}


def test_checks_that_the_design_decides_are_skipped():
    result = lr.diagnose(
        lr.fit(
            "y ~ x + (1 | g)", {"y": [1, 2, 4, 3, 9, 7.5], "x": [0, 1, 0, 0, 0, 0], "g": [0, 0, 1, 1, 2, 3]}
        ),
        n_sim=99,
        rng=1,
    )
    assert "fixed by the design" in result.skipped["fixed_qq"]


def test_values_pinned_by_the_fit_raise_no_alarm():
    """With two levels and a positive variance, the studentized effects are -1 and 1 for any data."""
    rng, g = np.random.default_rng(1), np.repeat([0, 1], 10)
    for _ in range(20):
        fit = lr.fit("y ~ 1 + (1 | g)", {"y": rng.normal(size=20) + 3 * g, "g": g})
        assert lr.diagnose(fit, n_sim=199, rng=rng, checks="random_qq").p_value > 0.5


def test_a_model_without_any_term():
    assert (
        lr.diagnose(lr.fit("y ~ 0", {"y": np.arange(1.0, 30)}), n_sim=99, rng=1)
        .checks["conditional_qq"]
        .outside
    )


@pytest.mark.long
def test_a_seed_gives_one_result_for_any_workers(orthodont_fit, monkeypatch):
    def bounds(**options):
        result = lr.diagnose(orthodont_fit, n_sim=9000, **options)
        return np.hstack([result.p_value, *(check.upper for check in result.checks.values())])

    serial = bounds(rng=5)
    assert len(bootstrap.chunk_sizes(orthodont_fit._record.batch.problem, 9000)) > 2
    assert_array_equal(serial, bounds(rng=np.random.default_rng(5), n_jobs=2))
    monkeypatch.setattr(workers, "_UNAVOIDABLY_IDLE", -np.inf)  # as for a long run that holds Python's lock
    monkeypatch.setattr(workers, "_SECONDS_TO_START_PROCESSES", -np.inf)
    assert_array_equal(serial, bounds(rng=5, n_jobs=2))
    with parallel_config(backend="loky", n_jobs=2):
        assert_array_equal(serial, bounds(rng=5))
    assert not np.array_equal(serial, bounds(rng=6))
    unseeded = lr.diagnose(orthodont_fit, n_sim=99)
    assert lr.diagnose(orthodont_fit, n_sim=99, rng=unseeded.seed).summary() == unseeded.summary()


def test_summary_when_one_panel_fails_and_the_verdict_passes(orthodont_result):
    checks = {name: orthodont_result._record.checks[name] for name in ("conditional_interval", "marginal_qq")}
    record = dataclasses.replace(orthodont_result._record, checks=checks, p_value=0.2)
    summary = " ".join(wrap_diagnosis(record, orthodont_result.fit).summary().split())
    assert summary.startswith("PASS.")
    assert 'Taken alone, the check "Outliers" would fail' in summary


@pytest.mark.parametrize("failing", [5, 11])
def test_failed_refits_are_counted_and_refused_above_one_percent(orthodont_fit, monkeypatch, failing):
    def with_failures(*arguments):
        found = maxima.search_near(*arguments)
        found.converged[:failing] = False
        return found

    monkeypatch.setattr(sys.modules["lmmresid.engine.solvers.exact"], "search_near", with_failures)
    if failing > 10:
        with pytest.raises(lr.LmmresidError, match="11 of 1,000 refits did not converge"):
            lr.diagnose(orthodont_fit, n_sim=1000, rng=1)
    else:
        with pytest.warns(lr.ConvergenceWarning, match="5 of 1,000"):
            result = lr.diagnose(orthodont_fit, n_sim=1000, rng=1, checks="conditional_interval")
        assert (result.n_failed, result.p_value * 996) == (5, pytest.approx(round(result.p_value * 996)))


def test_fixed_analysis_of_errors_that_approach_a_random_walk():
    """Each group's line then passes through its ends. Exact fractions give the expected values."""
    walks = np.random.default_rng(1).normal(size=(20, 6)).cumsum(axis=1).cumsum(axis=1)
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(20), 6), "t": np.tile(np.arange(6), 20), "y": walks.ravel()}
    )
    fit = lr.fit("y ~ t + (t | g)", data, correlation="ar1(t | g)")
    fixed = fit.as_fixed()
    assert fixed.variance_components.estimate.iloc[-1] > 0.9999
    phi = Fraction(fixed.variance_components.estimate.iloc[-1])
    X = np.array([[1, t] for t in range(6)], dtype=object)
    steps = np.eye(6, dtype=int).astype(object) - phi * np.eye(6, k=-1, dtype=int)
    R_inverse = steps.T @ np.diag([1, *[1 / (1 - phi**2)] * 5]) @ steps
    (a, b), (_, d) = X.T @ R_inverse @ X
    explained = X @ np.array([[d, -b], [-b, a]]) @ X.T / (a * d - b * b)
    y = np.vectorize(Fraction, otypes=[object])(walks)
    e = y - y @ R_inverse @ explained
    variance = ((e @ R_inverse) * e).sum() / 80 * (1 - np.diag(explained))
    expected = (e.astype(float) / np.sqrt(variance.astype(float))).ravel()
    assert_allclose(fixed.residuals(scale="studentized"), expected, atol=0.01)
    result = lr.diagnose(fit, n_sim=300, rng=1)
    assert result.n_failed == 0
    assert_allclose(result.checks["fixed_qq"].observed, np.sort(expected), atol=0.01)


def test_failures_of_the_fixed_analysis_cost_only_that_check(orthodont_fit, monkeypatch):
    def with_failures(*arguments, residuals=FixedAnalysis.residuals):
        values, converged = residuals(*arguments)
        converged[1:20] = False
        return values, converged

    monkeypatch.setattr(FixedAnalysis, "residuals", with_failures)
    result = lr.diagnose(orthodont_fit, n_sim=500, rng=1)
    assert (result.n_failed, result.skipped) == (0, {"fixed_qq": "19 of its own 500 refits did not converge"})


def test_a_search_that_fails_is_retried_from_other_starts(orthodont_fit, monkeypatch):
    batch = orthodont_fit._record.batch
    likelihood = batch.problem.likelihood
    responses = likelihood.responses(batch.problem.draw(batch.params, 50, np.random.default_rng(1)))
    expected = maxima.search_near(likelihood, responses, batch.params[:, 0])
    for start in (np.zeros(3), np.full(3, np.nan)):  # zero is a stationary point
        monkeypatch.setattr(maxima, "_off_boundary", lambda *_, start=start: start)
        found = maxima.search_near(likelihood, responses, batch.params[:, 0])
        assert found.converged.all()
        assert_allclose(found.deviance, expected.deviance, atol=1e-7)


def test_outlier_search(orthodont_fit):
    found = lr.search_outliers(orthodont_fit, band="rank", rng=1)
    assert found.trail.studentized.to_dict() == pytest.approx({"M09.3": 4.430, "M13.1": -4.194}, abs=5e-4)
    assert (found.fit.n_obs, orthodont_fit.n_obs) == (106, 108)
    assert "max_steps" in lr.search_outliers(orthodont_fit, band="rank", rng=1, max_steps=1).summary()


def test_dict_is_strict_json(orthodont_result):
    record = json.loads(json.dumps(orthodont_result.to_dict(), allow_nan=False))
    assert (record["schema_version"], record["passed"], record["fit"]["n_obs"]) == (1, False, 108)
    assert [row["row"] for row in record["outliers"]] == ["M09.3", "M13.1"]


def test_progress_bar_on_request(orthodont_fit, capsys):
    lr.diagnose(orthodont_fit, n_sim=99, progress=True)
    assert "99/99" in capsys.readouterr().err
    lr.diagnose(orthodont_fit, n_sim=99)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sim": 10}, "too few for alpha"),
        ({"n_sim": 1e4}, "whole number"),
        ({"n_sim": 10**8}, "replicates would fit"),
        ({"band": "erl"}, "no band method 'erl'"),
        ({"checks": ["conditional"]}, "Did you mean 'conditional_qq'"),
        ({"checks": ["random_qq[age|Subject]"]}, "no random effect"),
        ({"checks": []}, "empty"),
        ({"checks": "autocorrelation", "time": False}, "no time column is known"),
        ({"time": True}, "time must be the name of a column"),
        ({"rounding": 0}, "rounding must be"),
        ({"rounding": "0.5"}, "rounding must be"),
        ({"time": "age | Sex"}, "age repeats within a level of Sex"),
        ({"rng": -1}, "seed must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_options(orthodont_fit, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.diagnose(orthodont_fit, **options)


def test_default_checks_of_a_linear_model():
    assert list(select(fitted("linear")._record, None, False).statistics) == [
        "conditional_qq",
        "conditional_interval",
        "variance_trend",
        "group_spread[sex]",
        "linearity",
        "missing_fixed",
        "unequal_variance",
        "shape",
    ]


def test_diagnosing_does_not_import_matplotlib():
    code = (
        "import sys, lmmresid as lr; print(lr.diagnose(lr.fit('loss ~ air', "
        "lr.load_dataset('stackloss')))); sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=False).returncode == 0


def test_automatic_count_is_ten_thousand_where_that_is_cheap():
    fit = lr.fit("Reaction ~ Days + (1 | Subject)", lr.load_dataset("sleepstudy"))
    automatic, given = (
        lr.diagnose(fit, n_sim=n_sim, rng=1, checks="conditional_qq") for n_sim in ("auto", 10_000)
    )
    assert automatic.to_dict() == given.to_dict()
    assert "10,000 refits" in automatic.summary()


def test_automatic_count_falls_with_the_size_of_the_design():
    rng, counts = np.random.default_rng(1), []
    for rows in (2_000, 100_000, 500_000):
        data = pd.DataFrame({"g": np.arange(rows) // 50, "y": rng.normal(size=rows)})
        fit = lr.fit("y ~ 1 + (1 | g)", data)
        counts.append(replicate_count(fit._record, "auto", 0.05))
    assert counts[0] == 10_000 > counts[1] > counts[2] == 999
    assert replicate_count(fit._record, "auto", 0.0001) >= 9_999
    with pytest.raises(lr.LmmresidError, match="whole number"):
        lr.diagnose(fit, n_sim="many")
