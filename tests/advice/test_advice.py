"""Advice for faults planted in synthetic data, and the search that repeats it."""

import dataclasses
import json
import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import lmmresid as lr
from lmmresid.advice import changes, fitter, ranking, stepwise
from lmmresid.cli import main
from lmmresid.design import Specification
from lmmresid.diagnostics import diagnose_fit
from lmmresid.model import FitRecord

QUICK = {"n_sim": 199, "rng": 1}
MODEL = "y ~ arm + x + (1 | g)"


def study(response, groups=30):
    """`response` gets the table, with a sound response `m + e`."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(groups), 8)
    data = pd.DataFrame({"g": g, "arm": np.where(g % 2, "b", "a"), "x": rng.uniform(size=len(g))})
    parts = data.assign(m=10 + g % 2 + 3 * data.x + rng.normal(size=groups)[g], e=rng.normal(size=len(g)))
    return data.assign(y=response(parts))


@pytest.fixture(scope="module")
def machines():
    return lr.improve(
        lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines")), max_steps=1, **QUICK
    )


@pytest.mark.parametrize(
    ("kind", "change", "response"),
    [
        ("transform", "log(y)", lambda d: np.exp(0.4 * (d.m + d.e))),
        ("fixed", "I(x^2)", lambda d: d.m + d.e + 12 * (d.x - 0.5) ** 2),
        ("random", "(0 + x | g)", lambda d: d.m + d.e + 6 * np.sin(7 * d.g) * (d.x - 0.5)),
        ("variance", "ident(arm)", lambda d: d.m + d.e * np.where(d.arm == "a", 1, 2.5)),
        ("outlier", "row 17", lambda d: d.m + d.e + 9 * (d.index == 17)),
    ],
)
def test_the_planted_fault_is_the_first_advice_and_the_first_change(kind, change, response):
    better = lr.improve(lr.fit(MODEL, study(response)), max_steps=1, **QUICK)
    advice = better.before.advice()
    assert advice.loc[0, ["kind", "change"]].tolist() == better.trail.iloc[0, :2].tolist() == [kind, change]
    assert advice.gain.is_monotonic_decreasing and advice.gain.min() > 0
    assert better.fit.n_obs == 240 and better.fit.method == "reml"


@pytest.mark.parametrize(
    ("written", "truth", "advised"),
    [
        ("y", 0, "log(y)"),
        ("y", -1, "I(-1 / y)"),
        ("log10(y)", 1, "y"),
        ("log(y)", 2, "I(y^2)"),
        ("I(y^2)", 0.5, "sqrt(y)"),
    ],
)
def test_the_gain_of_a_transformation_is_that_of_box_and_cox(written, truth, advised):
    z = 1 + 0.22 * stats.norm.ppf((np.arange(1500) + 0.5) / 1500)
    y = z ** (1 / truth) if truth else np.exp(2 * z)
    advice = lr.diagnose(lr.fit(f"{written} ~ 1", {"y": y}), **QUICK).advice()
    power = {"y": 1, "I(y^2)": 2}.get(written, 0)
    expected = 2 * (stats.boxcox_llf(truth, y) - stats.boxcox_llf(power, y)) - np.log(1500)
    assert (advice.change[0], advice.gain[0]) == (advised, pytest.approx(expected))


def test_the_gain_of_a_term_is_under_ml_whatever_the_method():
    data = study(lambda d: d.e + 12 * (d.x - 0.5) ** 2)
    advice = lr.diagnose(lr.fit("y ~ x", data), **QUICK).advice()
    small, large = (smf.ols(formula, data).fit() for formula in ("y ~ x", "y ~ x + I(x**2)"))
    assert advice.gain[0] == pytest.approx(small.bic - large.bic)


def test_a_model_that_passes_is_left_alone():
    fit = lr.fit(MODEL, study(lambda d: d.m + d.e))
    better = lr.improve(fit, **QUICK)
    assert better.fit is fit and better.trail.empty and better.before.advice().empty and not better.n_tried
    assert "optimistic" not in better.summary() and "What to try" not in better.diagnosis.summary()


@pytest.mark.parametrize(
    ("said", "response"),
    [
        ("heavy-tailed", lambda d: d.m + stats.t.ppf(stats.norm.cdf(d.e), 4)),
        ("bounded", lambda d: np.maximum(d.m + d.e, 11.5)),
        ("discrete", lambda d: (d.m + d.e > 14).astype(int)),
    ],
)
def test_what_no_normal_model_fits_is_said_and_not_mended(said, response):
    better = lr.improve(lr.fit(MODEL, study(response, groups=100)), **QUICK)
    assert not better.passed and set(better.trail.kind) <= {"fixed", "random"} and len(better.trail) <= 2
    assert better.trail.empty or said != "heavy-tailed"
    assert said in better.stopped and "robust errors" in " ".join(better.summary().split())


def test_only_a_few_percent_of_the_rows_are_downweighted():
    data = study(lambda d: d.m + d.e + (d.index % 20 == 0) * 10 * 2.5 ** (d.index // 20))
    better = lr.improve(lr.fit(MODEL, data), allow="outlier", **QUICK)
    assert 0 < better.fit.variance_components.group.str.startswith("row").sum() <= 0.03 * 240
    assert better.fit.n_obs == 240 and not better.passed


def test_a_change_that_a_later_one_makes_needless_is_taken_back(monkeypatch):
    def variance_first(result, kinds, budget):
        return advise(result, kinds if result.fit.spec.variance else ["variance"], budget)

    advise = stepwise.advise
    monkeypatch.setattr(stepwise, "advise", variance_first)
    data = study(lambda d: np.exp(0.9 * (d.e + d.x + (d.arm == "a"))))
    better = lr.improve(lr.fit("y ~ arm + x", data), **QUICK)
    assert better.trail.change.tolist() == ["log(y)"] and len(better.undone) == 1
    assert better.call == 'lr.fit("log(y) ~ arm + x", data)'
    assert better.impact["shift"].isna().all() and "do not compare" in " ".join(better.summary().split())


def test_a_candidate_that_cannot_be_bootstrapped_is_passed_over(monkeypatch):
    def refusing(fit, *given):
        if "Worker:Machine" in fit.formula:
            raise lr.LmmresidError("Too many refits did not converge.")
        return diagnose_fit(fit, *given)

    monkeypatch.setattr(stepwise, "diagnose_fit", refusing)
    fit = lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines"))
    better = lr.improve(fit, allow=["random"], **QUICK)
    assert better.fit is fit and "of the allowed kinds" in better.stopped and "Passed over" in better.stopped


def test_a_candidate_that_does_not_converge_is_not_offered(monkeypatch):
    result = lr.diagnose(lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines")), **QUICK)
    monkeypatch.setattr(FitRecord, "converged", property(lambda fit: "Worker:Machine" not in fit.formula))
    assert "random" not in set(result.advice().kind)


def test_the_budget_limits_the_fits_and_the_summary_says_so(monkeypatch):
    monkeypatch.setattr(fitter, "_SECONDS", 0)
    result = lr.diagnose(lr.fit("Conc ~ Spc + (1 | Lab)", lr.load_dataset("coop")), **QUICK)
    assert 0 < result._explanation.n_fitted <= 5
    assert "would have taken too long" in " ".join(result.summary().split())


def test_machines_gets_its_interaction_and_the_impact_is_that_of_the_book(machines):
    """Pinheiro & Bates (2000), fm1Machine and fm2Machine."""
    assert machines.trail.change.tolist() == ["(1 | Worker:Machine)"]
    errors = machines.impact.loc["Machine[T.B]", ["std_error_before", "std_error_after"]]
    assert_allclose(errors.astype(float), [1.0539, 2.1770], atol=1e-4)
    assert "the standard error of Machine is 107% larger" in " ".join(machines.summary().split())


def test_a_pass_after_a_search_is_called_optimistic_wherever_it_is_shown(machines):
    record = json.loads(json.dumps(machines.to_dict(), allow_nan=False))
    assert machines.passed and machines.n_tried > 1
    for page in (repr(machines), machines.diagnosis.summary(), machines._repr_html_(), record["stopped"]):
        assert f"optimistic: this model was picked from {machines.n_tried} " in " ".join(page.split())
    assert pickle.loads(pickle.dumps(machines)).summary() == machines.summary()


def test_the_final_command_and_call_give_the_final_model(orthodont_fit, tmp_path, monkeypatch, capsys):
    better = lr.improve(orthodont_fit, allow="outlier", time=False, **QUICK)
    data = lr.load_dataset("orthodont")
    assert eval(better.call, {"lr": lr, "data": data}).loglik == better.fit.loglik
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index_label="label")
    assert main([*shlex.split(better.command)[1:], "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["fit"]["loglik"], record["time"]) == (pytest.approx(better.fit.loglik), None)
    assert better.trail.change.tolist() == ["rows M09.3, M13.1"]


def test_the_report_sets_before_and_after_side_by_side(tmp_path, capsys):
    path, model = (
        tmp_path / "a.html",
        ["machines", "score ~ Machine + (1 | Worker)", "--n-sim", "199", "--seed", "1"],
    )
    assert main(["improve", *model, "--allow", "fixed, transform", "--strict"]) == 1
    assert main(["improve", *model, "--report", str(path)]) == 0
    page = path.read_text(encoding="utf-8")
    assert "Conditional residuals (QQ), before" in page and "Conditional residuals (QQ), after" in page
    assert "lmmresid check machines" in page and "PASS after" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        ("ovary", "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time) + (1 | Mare)", "| Mare)"),
        ("wheat2", "yield ~ variety", "latitude"),
    ],
)
def test_published_data_get_their_correlation(name, formula, expected):
    best = lr.diagnose(lr.fit(formula, lr.load_dataset(name)), **QUICK).advice().iloc[0]
    assert best.kind == "correlation" and expected in best.change


def test_a_label_that_the_model_does_not_use_is_nested_unless_it_is_a_predictor_or_the_response():
    data = study(lambda d: d.m + d.e + 2 * np.sin(5 * (d.index // 2)) + 4 * (d.index % 8 < 4))
    batch = np.array(list("abcd"))[(data.index // 2 + data.g) % 4]
    data = data.assign(dose=np.tile(list("hhhhllll"), 30), batch=batch, grade=pd.qcut(data.y, 12).astype(str))
    result = lr.diagnose(lr.fit(MODEL, data), checks="shape", **QUICK)
    advice = ranking.advise(dataclasses.replace(result._record, p_value=0), ["random"])
    terms = [trial.change.term for trial in advice.trials]
    assert terms[0] == "(1 | g:batch)"
    assert not any("grade" in term or "dose" in term for term in terms)


@pytest.mark.parametrize(
    ("change", "formula", "expected"),
    [
        (changes.slope("t", "g"), "y ~ t + (1|g)", "y ~ t + (t | g)"),
        (changes.slope("t", "g"), "y ~ t + diag(1 | g)", "y ~ t + diag(1 | g) + (0 + t | g)"),
        (changes.fixed("x"), "y ~ 1 | g", "y ~ (1 | g) + x"),
        (changes.correlation("us(t | g)", (), replaces="g"), "y ~ (t | g) + t + (1 | s)", "y ~ t + (1 | s)"),
        (changes.correlation("us(t | g)", (), replaces="g"), "y ~ t + (1 | g) - 1", "y ~ t - 1"),
    ],
)
def test_formulas_are_edited_as_a_person_would(change, formula, expected):
    assert change.apply(Specification(formula)).formula == expected


def test_the_summary_of_orthodont_fits_on_a_screen_with_the_cause_first(orthodont_result):
    summary = orthodont_result.summary()
    order = ["FAIL.", "Does it matter?", "Likely cause", "M09.3", "What to try", "Checks"]
    assert sorted(order, key=summary.index) == order and len(summary.splitlines()) <= 36
    assert all(name in orthodont_result.summary(verbose=True) for name in orthodont_result.checks)
    assert "Outliers (" in orthodont_result.summary(verbose=True)


def test_a_plot_of_random_effects_names_its_extreme_levels(orthodont_result):
    effects = orthodont_result.fit.random_effects(scale="studentized")["Subject"]["Intercept"]
    ax = orthodont_result.checks["random_qq[Intercept|Subject]"].plot()
    assert {text.get_text() for text in ax.texts} == {effects.idxmin(), effects.idxmax()}
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allow": ["varience"]}, "Did you mean 'variance'"),
        ({"allow": []}, "allow is empty"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"n_sim": "many"}, "n_sim|replicates"),
    ],
)
def test_bad_options_are_named(orthodont_fit, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.improve(orthodont_fit, **options)
