"""The parts of one output agree with each other, and a search with the diagnosis that it starts from."""

import re

import conclusions
import numpy as np
import pandas as pd
import pytest
import trials
from matplotlib import pyplot

import lmmresid as lr
from lmmresid.wording import formats

QUICK = {"n_sim": 199, "rng": 1}
TWO_FAULTS = {"effect": 1, "phi": 0.6, "bend": 0.2}


def drawn(**design):
    return trials.Trial(**design).draw(np.random.default_rng(1))


def words(result):
    return " ".join(result.summary().split())


@pytest.fixture(scope="module")
def two_faults():
    return lr.fit(trials.INTERCEPTS, drawn(**TWO_FAULTS))


def test_a_search_keeps_the_analyses_of_its_first_diagnosis_and_says_where_it_goes_back(two_faults, capsys):
    better = lr.improve(two_faults, focus="arm:week", allow=["fixed", "correlation"], **QUICK)
    assert better.trail.kind.tolist() == ["fixed", "correlation"]
    errors = pd.DataFrame(better.to_dict()["does_it_matter"]["intervals"]).set_index("analysis").std_error
    serial = lr.fit(trials.INTERCEPTS, drawn(**TWO_FAULTS), **trials.AR1).coefficients()
    assert errors["first, robust"] == pytest.approx(two_faults.coefficients(robust=True).std_error.iloc[-1])
    assert errors["first, ar1(week | subject)"] == pytest.approx(serial.std_error.iloc[-1], 1e-4)

    capsys.readouterr()
    lr.improve(two_faults, max_steps=1, **QUICK)
    assert capsys.readouterr().err.splitlines()[2].startswith("Back to the first model. Let the errors")


def test_a_search_that_ends_in_a_failure_says_so_if_it_met_a_pass(two_faults, monkeypatch):
    monkeypatch.setattr("lmmresid.advice.stepwise._WORTH_OF_A_PASS", -1000)
    better = lr.improve(two_faults, allow=["fixed", "correlation"], **QUICK)
    assert not better.passed and "ar1(week | subject) passed, but its BIC" in words(better)


def test_the_forest_plot_names_each_analysis_in_full_and_inside_the_figure():
    data = drawn(**TWO_FAULTS).rename(columns={"week": "weeks_since_entry"})
    fit = lr.fit(trials.INTERCEPTS.replace("week", "weeks_since_entry"), data)
    figure = lr.diagnose(fit, **QUICK).does_it_matter().plot()
    figure.draw_without_rendering()
    names = {text.get_text(): text.get_window_extent().x0 for text in figure.axes[0].texts}
    pyplot.close(figure)
    assert max(map(len, names)) > 30 and not any("…" in name for name in names)
    assert min(names.values()) > 0


def test_a_figure_of_one_level_says_that_the_whole_term_is_judged():
    fit = lr.fit("y ~ arm + factor(week) + (1 | subject)", drawn(phi=0.6))
    assert "For factor(week), the whole term is judged." in lr.diagnose(fit, **QUICK)._repr_html_()


def test_an_offer_that_the_answer_speaks_of_is_printed(two_faults, monkeypatch):
    monkeypatch.setattr("lmmresid.report.text.diagnosis._MOST_OFFERS", 0)
    result = lr.diagnose(two_faults, focus="arm:week", **QUICK)
    answer, offers = words(result).split("Likely cause")[0], words(result).split("What to try")[1]
    named = [change for change in result.advice().change if change in answer]
    assert named and named == [change for change in result.advice().change if change in offers]


def test_the_focus_is_pointed_out_only_where_none_was_given(two_faults):
    assert "use focus=" in words(lr.diagnose(two_faults, **QUICK))
    assert "focus=" not in words(lr.diagnose(two_faults, focus="week", **QUICK))


def test_an_estimate_that_moves_is_no_matter_of_precision_alone():
    data = conclusions.confounded(np.random.default_rng(1))
    result = lr.diagnose(lr.fit("y ~ x + (1 | subject)", data.assign(y=data.y + 3 * data.x)), **QUICK)
    assert result.does_it_matter().answer == "precision"
    assert re.search(r"for the size of an effect\. No conclusion changes, .* moves by", words(result))


def test_a_curve_takes_the_place_of_a_predictor_in_other_units():
    rng, subject = np.random.default_rng(1), np.arange(240) // 6
    age = rng.uniform(60, 90, 240)
    y = rng.normal(size=40)[subject] + 3 * np.sin((age - 60) / 3) + rng.normal(size=240)
    fit = lr.fit("y ~ I((age - 75)/10) + (1 | subject)", {"y": y, "age": age, "subject": subject})
    better = lr.improve(fit, allow="fixed", max_steps=1, **QUICK)
    assert better.fit.formula == "y ~ ns(age, 6) + (1 | subject)"
    assert better.impact.index.tolist() == ["Intercept", "I((age - 75) / 10)"]


@pytest.mark.parametrize(("transform", "growth", "allowed"), [(np.log, 0.2, []), (np.sqrt, 0.5, ["log(y)"])])
def test_a_column_that_holds_logarithms_or_roots_is_not_transformed_twice(transform, growth, allowed):
    y = drawn(gap=2, trend=0.5, growth=growth).y
    counts = np.ceil(np.exp(2 * y) if transform is np.log else 9 * y**2)
    fit = lr.fit(trials.INTERCEPTS, drawn().assign(y=transform(counts)))

    def scales(**options):
        advice = lr.diagnose(fit, **QUICK, **options).advice()
        return advice.change[advice.kind == "transform"].tolist()

    assert scales(rounding=None) and scales() == allowed


def test_a_variance_for_each_group_comes_with_its_cause(real_study):
    said = words(lr.diagnose(real_study("rmstudy"), n_sim=999, rng=1))
    assert "The mean and the covariance pass" in said and "ident(Lab)" in said
    assert "Likely causes - Spread by Lab" in said


def test_a_structure_that_passes_is_not_listed_as_still_failing(real_study):
    better = lr.improve(real_study("btheb"), rng=1)
    assert better.diagnosis.structure_passed and not better.diagnosis.checks["unequal_variance"].passed
    assert "Unequal variances" not in words(better)


def test_a_change_that_the_reported_interval_does_not_share_is_said_to_depend_on_the_analysis(real_study):
    said = words(lr.diagnose(real_study("fatalities"), focus="beertax", **QUICK))
    assert "beertax now differs from zero" in said
    assert (
        "The first conclusion stands with ave(beertax, state) and robust" in said and "-1.52 to 0.24" in said
    )


@pytest.mark.long
def test_a_search_does_not_take_back_a_change_of_conclusion_that_the_diagnosis_found(real_study):
    better = lr.improve(real_study("fatalities"), focus="beertax", **QUICK)
    assert not better.impact.changes["beertax"]
    assert better.to_dict()["does_it_matter"]["answer"] == better.before.does_it_matter().answer == "changes"


@pytest.mark.long
def test_a_change_under_another_analysis_is_not_laid_to_the_final_model(real_study):
    better = lr.improve(real_study("produc"), rng=1)
    assert not better.impact.changes["log(pcap)"]
    assert "In some analyses the conclusion also changes for log(pcap)." in words(better)


@pytest.mark.parametrize(
    ("value", "text"),
    [(71.59998, "71.59998"), (10 / 3, "3.33333"), (1234567890123456.0, "1234567890123456"), (np.nan, "")],
)
def test_only_a_computed_fraction_is_shortened_in_a_table_of_rows(value, text):
    assert formats.recorded(value) == text


def test_a_curve_in_place_of_a_coefficient_is_reported_as_its_trend():
    data = drawn(weeks=14, error_sd=0.2)
    data["y"] += 3 * np.sin(data.week / 2)
    result = lr.diagnose(lr.fit("y ~ week + (1 | subject)", data), **QUICK)
    estimate = re.search(r"with ns\(week, \d\).*, as the straight-line trend: week is (\S+)", words(result))
    assert float(estimate[1]) == pytest.approx(np.polyfit(data.week, data.y, 1)[0], abs=1e-3)


def test_what_is_not_tried_for_counts_is_not_said_to_be_of_no_help(real_study):
    better = lr.improve(real_study("epilepsy"), **QUICK)
    for said in (words(better), words(better.before)):
        assert "No simple change helps" in said and "variances and weights are not tried" in said


def test_a_slight_departure_is_not_the_only_cause_of_a_wrong_structure(real_study):
    causes = words(lr.diagnose(real_study("owls"), **QUICK)).split("Likely cause")[1].split("What to try")[0]
    assert causes.count(" - ") > causes.count("a slight departure")


def test_no_check_of_a_structure_that_passes_is_named_as_failing(real_study):
    better = lr.improve(real_study("vocab"), rng=1)
    assert better.diagnosis.structure_passed and not better.diagnosis.checks["missing_fixed"].passed
    assert "3 of 14 failing: shape, marginal_qq and 1 more" in words(better)


def test_a_border_case_of_a_discarded_model_does_not_leave_the_final_one_undecided():
    fit = lr.fit("yield ~ variety + latitude + (1 | Block)", lr.load_dataset("wheat2"))
    said = words(lr.improve(fit, focus="latitude", rng=1))
    assert "Only at the border" in said and "undecided" not in said
    assert "The first conclusion stands with the final model" in said


def test_a_search_that_fails_says_that_its_model_was_picked_and_which_errors_it_shows(two_faults):
    said = words(lr.improve(two_faults, max_steps=1, **QUICK))
    assert said.startswith("FAIL") and "its intervals do not allow for that" in said
    assert "and robust errors" in said and "These standard errors are not the ones to report" in said
