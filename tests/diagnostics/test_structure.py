"""The verdict on the mean and the covariance alone. The trials are synthetic."""

import math

import numpy as np
import pytest
import trials
import verdicts
from scipy import stats

import lmmresid as lr
from lmmresid.diagnostics import structure, verdict
from lmmresid.diagnostics.drawing.recipe import Recipe

QUICK = {"n_sim": 199, "rng": 1}


def diagnosed(trial, change=lambda data: data, **options):
    data = change(trial.draw(np.random.default_rng(1)))
    return lr.diagnose(lr.fit(trial.formula, data, **trial.options), **QUICK | options)


def words(result):
    return " ".join(result.summary().split())


def test_heavy_tails_are_no_fault_of_the_structure_and_get_no_change_of_it():
    result = diagnosed(trials.Trial(errors=trials.heavy, subjects=100))
    assert not result.passed and result.structure_passed is True
    assert "The mean and the covariance pass" in result.summary().splitlines()[1]
    assert set(result.advice().kind) <= {"outlier", "transform"}
    spread = result.to_dict()["checks"]["group_spread[subject]"]
    assert not spread["passed"] and spread["only_for_normality"]
    assert not any("Spread by" in cause for cause in result.to_dict()["causes"])


def test_a_wrong_covariance_leads_the_summary_beside_heavy_tails():
    result = diagnosed(trials.Trial(errors=trials.heavy, phi=0.6))
    assert result.structure_passed is False and result.structure_p_value <= 0.05
    assert "The mean or the covariance is wrong" in result.summary().splitlines()[1]
    assert result.advice().kind[0] in ("correlation", "random")


@pytest.mark.parametrize(
    ("trial", "shift", "said", "unsaid"),
    [
        (trials.Trial(), 12, "One gross outlier", "heavy"),
        (trials.Trial(errors=trials.skewed), 0, "skewed to the right", "gross"),
        (
            trials.Trial(errors=lambda rng, size: rng.laplace(size=size), subjects=150),
            0,
            "heavy-tailed",
            "gross",
        ),
    ],
)
def test_the_cause_names_how_the_errors_are_not_normal(trial, shift, said, unsaid):
    result = diagnosed(trial, lambda data: data.assign(y=data.y + shift * (data.index == 20)))
    assert said in words(result) and unsaid not in words(result)


def test_it_is_worked_out_only_for_a_failure_or_when_asked(monkeypatch):
    calls = []
    monkeypatch.setattr(
        verdict, "judge_structure", lambda *given: calls.append(1) or structure.judge_structure(*given)
    )
    result = diagnosed(trials.Trial())
    assert result.passed and result.summary() and result.to_html() and not calls
    assert result.to_dict()["structure_p_value"] == result.structure_p_value and len(calls) == 1
    assert "The mean and the covariance also pass" in result.summary(verbose=True)


def test_without_a_check_of_the_structure_it_is_unknown():
    result = diagnosed(
        trials.Trial(errors=trials.skewed), checks=["shape", lambda residuals: residuals.max(axis=0)]
    )
    assert result.structure_passed is None and math.isnan(result.structure_p_value)
    assert "cannot be told: no check of them was made" in words(result)


def test_the_pool_has_the_skewness_of_the_errors_and_not_that_of_the_residuals():
    """In groups of three, residuals keep under half of it."""
    rng = np.random.default_rng(1)
    errors = rng.exponential(size=3000)
    data = {"g": np.arange(3000) // 3, "y": errors + np.repeat(rng.normal(size=1000), 3)}
    fit = lr.fit("y ~ 1 + (1 | g)", data)
    batch = fit._record.batch
    pool = structure._with_own_distribution(batch, Recipe.of(batch), structure.Streams(1)).distribution.errors
    truth, shrunk = stats.skew(errors), stats.skew(fit.residuals())
    assert abs(stats.skew(pool) - truth) < abs(shrunk - truth) / 2
    assert (pool.mean(), pool.std()) == pytest.approx((0, 1))


@pytest.mark.long
@pytest.mark.parametrize("name", ["t(3) errors", "3% of the errors 5 times as wide", "Exponential errors"])
def test_the_structure_fails_five_percent_of_the_time_whatever_the_errors(name):
    alarms = sum(verdicts.failures("tails", name, number, n_sim=99)["Structure"] for number in range(80))
    assert stats.binomtest(alarms, 80, 0.05, alternative="greater").pvalue > 0.005


@pytest.mark.long
@pytest.mark.parametrize("name", verdicts.TABLES["faults"])
def test_a_wrong_structure_is_caught_beside_dropout_or_heavy_tails(name):
    caught = sum(verdicts.failures("faults", name, number)["Structure"] for number in range(15))
    assert stats.binomtest(caught, 15, 0.9, alternative="less").pvalue > 0.05
