"""Replicates under dropout. The trials are synthetic."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import trials
import verdicts
from numpy.testing import assert_allclose
from scipy import special, stats

import lmmresid as lr
from lmmresid.cli import main
from lmmresid.diagnostics.drawing import dropout as drawing
from lmmresid.diagnostics.drawing import hazard
from lmmresid.diagnostics.drawing.recipe import Recipe

QUICK = {"n_sim": 199, "rng": 1}


@pytest.fixture(scope="module")
def data():
    return verdicts.LEAVING.draw(np.random.default_rng(1))


@pytest.fixture(scope="module")
def result(data):
    return lr.diagnose(lr.fit(trials.SLOPES, data), **QUICK)


def words(result):
    return " ".join(result.summary().split())


def test_the_summary_says_how_many_left_and_why(data, result):
    left = (data.groupby("subject").week.max() < 4).sum()
    assert f"{left} of 100 subjects left early, more often after a high value" in words(result)
    assert "allow for that. Dropout that depends on unseen values cannot be checked" in words(result)
    assert result.to_dict()["dropout"]["n_left"] == left


def test_the_report_counts_who_remains_by_arm(data, result):
    remaining = result._record.dropout.attendance.remaining()
    assert_allclose(remaining, pd.crosstab(data.arm, data.week))
    assert "Those who have not yet left, by week" in result.to_html()


def test_empty_responses_are_the_same_as_absent_rows(data, result):
    full = pd.MultiIndex.from_product([range(100), range(5)], names=["subject", "week"])
    table = data.set_index(["subject", "week"]).reindex(full).reset_index()
    table["arm"] = table.groupby("subject").arm.transform("first")
    assert lr.diagnose(lr.fit(trials.SLOPES, table), **QUICK).p_value == result.p_value


def test_complete_data_and_dropped_rows_are_drawn_as_without_the_option():
    data = replace(verdicts.LEAVING, hazard=None, subjects=30).draw(np.random.default_rng(1))
    for fit in (whole := lr.fit(trials.SLOPES, data), whole.drop([4, 9])):
        auto, off = (lr.diagnose(fit, dropout=one, **QUICK) for one in ("auto", False))
        assert auto.to_dict()["checks"] == off.to_dict()["checks"] and "Dropout" not in auto.summary()


@pytest.mark.parametrize("leavers", [0, 7])
def test_subjects_with_every_visit_have_not_left_however_irregular_their_times(leavers):
    data = trials.Trial().draw(np.random.default_rng(1))
    gaps = pd.Series(np.random.default_rng(1).uniform(0.2, 1.8, len(data)), index=data.index)
    stays = ~data.subject.isin(data.subject.unique()[:leavers]) | (data.week < 2)
    irregular = data.assign(week=gaps.groupby(data.subject).cumsum())[stays]
    found = lr.diagnose(lr.fit(trials.INTERCEPTS, irregular), **QUICK).to_dict()["dropout"]
    assert (found["n_left"] if found else 0) == leavers


def test_subjects_who_enter_at_times_of_their_own_have_not_left():
    data = trials.Trial().draw(np.random.default_rng(1))
    staggered = data.assign(week=data.week + data.subject % 7)
    assert lr.diagnose(lr.fit(trials.INTERCEPTS, staggered), **QUICK).to_dict()["dropout"] is None


def n_left(data, formula=trials.INTERCEPTS, drop=()):
    found = lr.diagnose(lr.fit(formula, data).drop(drop), n_sim=19, rng=1)._record.dropout
    return found.attendance.n_left if found else 0


def test_the_plan_of_a_study_is_not_taken_for_dropout():
    data = trials.Trial().draw(np.random.default_rng(1))
    assert not n_left(pd.concat([data, data.tail(1).assign(week=6)], ignore_index=True))
    assert not n_left(data[(data.arm == "drug") | (data.week < 4)])
    pupils = data[data.week <= 2 + data.subject % 4].rename(columns={"week": "pupil"})
    assert not n_left(pupils, "y ~ arm + (1 | subject)")


def test_a_leaver_stays_one_if_an_earlier_row_is_dropped(data):
    last = data.groupby("subject").week.transform("max")
    assert n_left(data, drop=data.index[(data.week == 0) & (last == 2)]) == (last[data.week == 0] < 4).sum()


def test_two_eyes_leave_as_one_patient():
    trial = verdicts.TABLES["dropout"]["Slopes; logistic in the mean of two eyes"]
    data = trial.draw(np.random.default_rng(1))
    assert n_left(data, trial.formula) == (data.groupby("subject").week.max() < 4).sum()


def test_the_hazard_is_a_logistic_regression(monkeypatch):
    monkeypatch.setattr(hazard, "_PRIOR_SD", 1e6)
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(300), rng.normal(size=(300, 2))]
    happened = rng.random(300) < special.expit(X @ [-1, 1, 0])
    theirs = sm.Logit(happened, X).fit(disp=0)
    coefficients, deviance = hazard._logistic(X, happened)
    assert_allclose([*coefficients, deviance], [*theirs.params, -2 * theirs.llf], atol=1e-5)


def test_replicates_are_those_that_would_have_had_the_subjects_pattern():
    """Leaving after a first value above 10.5 truncates it: from below for leavers, and else from above."""
    trial = trials.Trial("y ~ week + (1 | subject)", subjects=600, weeks=3)
    data = trial.draw(np.random.default_rng(1))
    leaves = data.groupby("subject").y.transform("first") > 10.5
    fit = lr.fit(trial.formula, data[~leaves | (data.week == 0)])
    record = lr.diagnose(fit, n_sim=19, rng=1)._record
    batch, rows = record.fit.batch, fit._record.data.iloc[record.fit.design.rows]
    (noise,) = Recipe.of(batch, selection=record.dropout.selection).draw([500], np.random.default_rng(1))
    mean = fit.fixed_effects.estimate["Intercept"]
    sd = np.sqrt(fit.variance_components.sd.pow(2).sum())
    cut = (10.5 - mean) / sd
    for left, limits in ((True, (cut, np.inf)), (False, (-np.inf, cut))):
        drawn = noise[((rows.week == 0) & (leaves[rows.index] == left)).to_numpy()] / sd
        assert_allclose(
            [drawn.mean(), drawn.std()],
            [stats.truncnorm(*limits).mean(), stats.truncnorm(*limits).std()],
            atol=0.03,
        )


def test_two_visits_are_enough_to_leave():
    trial = replace(verdicts.LEAVING, formula=trials.INTERCEPTS, weeks=2, slope_sd=0, subjects=200)
    result = lr.diagnose(lr.fit(trial.formula, trial.draw(np.random.default_rng(1))), **QUICK)
    assert result.to_dict()["dropout"]["depends_on"][0] == "after a high value"


def test_where_it_cannot_be_allowed_for_dropout_is_named_as_a_possible_cause(data, monkeypatch):
    monkeypatch.setattr(drawing, "_POOL_CELLS", 10_000)
    fit = lr.fit(trials.SLOPES, data)
    result = lr.diagnose(fit, **QUICK)
    assert "cannot allow for that, since there are over 100 rows, so it may be the cause" in words(result)
    assert result.p_value == lr.diagnose(fit, dropout=False, **QUICK).p_value


def test_empty_responses_without_a_time_are_named_as_a_possible_cause():
    data = trials.Trial(errors=trials.skewed).draw(np.random.default_rng(1))
    data = data.assign(y=data.y.where((data.week < 4) | (data.subject > 9))).drop(columns="week")
    assert "If subjects left early" in words(lr.diagnose(lr.fit("y ~ arm + (1 | subject)", data), **QUICK))


@pytest.mark.long
def test_a_seed_gives_one_result_for_any_workers_and_after_pickling(data):
    fit = lr.fit(trials.SLOPES, data)
    one, two = (lr.diagnose(fit, n_sim=4000, rng=1, n_jobs=jobs) for jobs in (1, 2))
    assert one.p_value == two.p_value
    assert one.structure_p_value == pickle.loads(pickle.dumps(two)).structure_p_value


def test_the_flag_is_kept_in_printed_commands_and_bad_values_are_refused(data, tmp_path, capsys):
    data.to_csv(tmp_path / "synthetic.csv", index=False)
    flags = ["--no-dropout", "--n-sim", "99", "--seed", "1", "--allow", "random", "--max-steps", "1"]
    assert main(["improve", str(tmp_path / "synthetic.csv"), trials.INTERCEPTS, *flags]) == 0
    printed = capsys.readouterr().out
    assert "--no-dropout" in printed and "left early" not in printed
    with pytest.raises(lr.LmmresidError, match='dropout must be "auto" or False'):
        lr.diagnose(lr.fit(trials.SLOPES, data), dropout="yes")


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "Slopes; a step in the last value",
        "`us`; probit in the last change",
        "`ar1`; log-log in the mean so far",
    ],
)
def test_a_correct_model_under_dropout_fails_five_percent_of_the_time(name):
    """Without the allowance, half or more of these fail."""
    alarms = sum(verdicts.failures("dropout", name, number, n_sim=99)["Verdict"] for number in range(80))
    assert stats.binomtest(alarms, 80, 0.05, alternative="greater").pvalue > 0.005
