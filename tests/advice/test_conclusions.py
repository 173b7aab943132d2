"""The answer to "Does it matter?", and searches that a statistician would sign."""

import json
import re

import conclusions
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import trials
from numpy.testing import assert_allclose
from scipy import stats

import lmmresid as lr
from lmmresid.advice import stepwise
from lmmresid.cli import main
from lmmresid.core import work

QUICK = {"n_sim": 199, "rng": 1}


def fitted(name):
    study = conclusions.STUDIES[name]
    return lr.fit(study.formula, study.draw(np.random.default_rng(1)), **study.options)


def words(result):
    return " ".join(result.summary().split())


def test_an_advised_model_that_widens_the_error_makes_it_a_matter_of_precision():
    trial = trials.Trial(effect=1, phi=0.6)
    fit = lr.fit(trial.formula, data := trial.draw(np.random.default_rng(1)))
    result = lr.diagnose(fit, focus=conclusions.INTERACTION, **QUICK)
    found, right = result.does_it_matter(), lr.fit(trial.formula, data, **trials.AR1).coefficients()
    assert found.answer == result.to_dict()["does_it_matter"]["answer"] == "precision"
    assert_allclose(found.table.loc["ar1(week | subject)"].std_error, right.std_error.iloc[-1], 1e-4)
    assert set(result.advice().change) < set(found.table.index.unique("analysis"))
    assert result.summary().split("\n\n")[1].startswith("Does it matter?\n  Only for the precision")
    assert re.search(r"To report, with ar1.*: arm\[T.drug\]:week is \S+ \(95% interval", words(result))


def test_a_conclusion_that_rests_on_the_scale_is_said_to():
    trial = trials.Trial(gap=2, trend=0.5, growth=0.4)
    result = lr.diagnose(
        lr.fit(trial.formula, trial.draw(np.random.default_rng(1))), focus="arm:week", **QUICK
    )
    assert result.does_it_matter().answer == "changes" and result.advice().change[0] == "log(y)"
    assert "no longer differs from zero" in words(result) and "depend on the scale" in words(result)


def test_a_wrong_mean_that_cannot_be_mended_leaves_the_answer_unknown(monkeypatch):
    monkeypatch.setattr("lmmresid.advice.candidates.changes_for", lambda fit, extension: ())
    trial = trials.Trial(effect=2, bend=0.15)
    result = lr.diagnose(
        lr.fit(trial.formula, trial.draw(np.random.default_rng(1))), focus="arm:week", **QUICK
    )
    assert result.does_it_matter().answer == "unknown"
    assert "no model with the right mean was found" in words(result)


def test_confounding_between_subjects_is_named_and_mended():
    data = conclusions.confounded(np.random.default_rng(1))
    better = lr.improve(lr.fit("y ~ x + (1 | subject)", data), rng=1)
    assert better.trail.change.tolist() == ["ave(x, subject)"]
    assert "x has one effect within a level of subject and another between them" in words(better.before)
    assert better.impact.estimate_after["x"] == pytest.approx(
        smf.ols("y ~ x + C(subject)", data).fit().params["x"]
    )


@pytest.mark.long
def test_a_curve_that_levels_off_gets_no_high_power():
    rng, dose = np.random.default_rng(1), np.tile([95, 175, 250, 350, 500, 675, 1000], 12)
    subject = np.arange(84) // 7
    y = (34 + 2 * rng.normal(size=12)[subject]) * (1 - np.exp((45 - dose) / 100)) + rng.normal(0, 1.5, 84)
    better = lr.improve(
        lr.fit("y ~ dose + (1 | subject)", {"y": y, "dose": dose, "subject": subject}), **QUICK
    )
    assert better.fit.formula in ("y ~ factor(dose) + (1 | subject)", "y ~ ns(dose, 3) + (1 | subject)")
    assert better.impact.index.tolist() == ["Intercept", "dose"]


def test_an_added_product_is_centred_so_that_the_treatment_keeps_its_sign():
    data = trials.Trial(gap=-1).draw(np.random.default_rng(1))
    base = np.random.default_rng(2).normal(50, 5, 40)[data.subject]
    data = data.assign(base=base, y=data.y - 0.5 * (data.arm == "drug") * (base - 50))
    better = lr.improve(lr.fit("y ~ arm + base + week + (1 | subject)", data), max_steps=1, rng=1)
    assert (
        better.trail.change.tolist() == ["arm:base"] and not better.to_dict()["diagnosis"]["fit"]["aliased"]
    )
    own, impact = better.fit.fixed_effects.estimate["arm[T.drug]"], better.impact.loc["arm[T.drug]"]
    assert own < 0 and own == pytest.approx(impact.estimate_after, abs=impact.std_error_after / 4)


def test_groups_with_the_rows_for_it_are_offered_a_variance_each():
    rng, lab = np.random.default_rng(1), np.arange(27 * 8) // 8
    y = rng.normal(size=27)[lab] + np.exp(1.2 * rng.normal(size=27))[lab] * rng.normal(size=len(lab))
    advice = lr.diagnose(lr.fit("y ~ 1 + (1 | lab)", {"y": y, "lab": lab}), **QUICK).advice()
    assert advice.change[0] == "ident(lab)" and not advice.change.str.contains("separate").any()


def test_skewed_errors_around_a_right_mean_get_no_transformation():
    better = lr.improve(fitted("skewed_parallel_groups"), **QUICK)
    assert "transform" not in {*better.trail.kind, *better.before.advice().kind}
    assert "a good place to stop" in better.stopped


def test_a_transformation_is_given_up_if_the_structure_still_fails():
    trial = trials.Trial(gap=1.5, trend=0.4, growth=0.4, phi=0.8)
    fit = lr.fit(trial.formula, trial.draw(np.random.default_rng(1)))
    better = lr.improve(fit, allow="transform", **QUICK)
    assert better.fit is fit and "The scale log(y) was given up" in words(better)


def test_each_step_is_printed_as_it_is_made(capsys, monkeypatch):
    def advise(result, *more):
        printed.append(capsys.readouterr().err)
        return real(result, *more)

    printed, real = [], stepwise.advise
    monkeypatch.setattr(stepwise, "advise", advise)
    lr.improve(lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines")), rng=1)
    assert printed[0].startswith("The first model fails") and "(1 | Worker:Machine)" in printed[1]


def test_ctrl_c_gives_the_best_model_so_far(capsys, monkeypatch):
    def advise(result, *more):
        if "Worker:Machine" in result.fit.formula:
            raise KeyboardInterrupt
        return real(result, *more)

    real = stepwise.advise
    monkeypatch.setattr(stepwise, "advise", advise)
    assert main(["improve", "machines", "score ~ Machine + (1 | Worker)", "--seed", "1"]) == 130
    printed = capsys.readouterr().out
    assert "interrupted, and this is the best model so far" in printed and "(1 | Worker:Machine)" in printed


def test_a_spent_budget_ends_the_search(monkeypatch):
    monkeypatch.setattr(stepwise, "_BUDGET_SECONDS", 0)
    monkeypatch.setattr(stepwise, "_BUDGET_DIAGNOSES", 0.1)
    better = lr.improve(fitted("serial"), **QUICK)
    assert better.trail.empty and "spent its budget" in better.stopped


@pytest.mark.long
def test_a_budget_stops_the_same_refits_for_any_number_of_workers(monkeypatch):
    monkeypatch.setattr(stepwise, "_BUDGET_SECONDS", 0)
    monkeypatch.setattr(stepwise, "_BUDGET_DIAGNOSES", 6)
    one, two = (lr.improve(fitted("serial"), n_sim=4000, rng=1, n_jobs=jobs) for jobs in (1, 2))
    assert one.summary() == two.summary()


def test_work_is_stopped_at_its_limit():
    with pytest.raises(work.OverBudget), work.metered(1e-3):
        fitted("serial")
    with work.metered(10) as meter:
        fitted("serial")
    assert 1e-3 < meter.used < 1


def test_printed_commands_keep_a_focus_that_the_model_still_has(capsys):
    model = ["orthodont", "distance ~ Sex * age + (age | Subject)", "--n-sim", "199", "--seed", "1"]
    assert main(["check", *model, "--focus", "Sex | age", "--reference", "Male", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert '--focus "Sex | age" --reference Male' in record["advice"][0]["command"]
    assert record["does_it_matter"]["intervals"][0]["term"] == "Female - Male at age 8"


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["bend_with_short_follow_up", "constant_ratio", "serial", "skewed_parallel_groups"]
)
def test_the_answer_and_the_final_interval_are_right(name):
    runs = pd.DataFrame([conclusions.outcome(name, number) for number in range(12)])
    assert stats.binomtest(runs.wrongly.sum(), 12, 0.05, alternative="greater").pvalue > 0.01
    assert stats.binomtest(runs.covers.sum(), 12, 0.92, alternative="less").pvalue > 0.01


@pytest.mark.long
def test_real_studies_get_one_story(real_study):
    assert lr.diagnose(real_study("produc"), focus="log(pcap)", **QUICK).does_it_matter().answer == "changes"
    treatment = lr.improve(real_study("opt"), allow="fixed", max_steps=2, **QUICK).impact.loc["Group[T.T]"]
    assert not treatment.changes and treatment.estimate_after == pytest.approx(-0.35, abs=0.05)
    assert "ave(beertax, state)" in lr.improve(real_study("fatalities"), **QUICK).fit.formula
    assert lr.diagnose(real_study("rmstudy"), **QUICK).advice().change[0] == "ident(Lab)"
    assert lr.improve(real_study("vision"), n_sim=999, rng=1).trail.kind.tolist() == ["outlier"]
    said = words(lr.diagnose(real_study("dietox"), **QUICK))
    assert "One gross outlier" in said and "rows lie outside the limits" in said and "heavy" not in said
