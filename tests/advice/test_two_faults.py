"""A wrong mean beside a wrong covariance: each is judged and reported with the other in view."""

import numpy as np
import pandas as pd
import pytest
import trials

import lmmresid as lr
from lmmresid.advice import stepwise

QUICK = {"n_sim": 199, "rng": 1}


def drawn(**design):
    return trials.Trial(**design).draw(np.random.default_rng(1))


def words(result):
    return " ".join(result.summary().split())


def test_a_random_slope_that_stands_in_for_a_product_changes_no_conclusion():
    data = drawn(gap=1.5, effect=0.5, slope_sd=0.25, slope_correlation=0.9, error_sd=0.5)
    formula = "y ~ arm + week + (1 | subject)"
    result = lr.diagnose(lr.fit(formula, data), focus="arm", **QUICK)
    means = data.groupby("arm").y.mean()
    difference = means["drug"] - means["control"]
    alone = lr.fit(formula.replace("(1 |", "(week |"), data).coefficients().estimate["arm[T.drug]"]
    assert alone < difference / 2
    estimates = result.does_it_matter().table.estimate.droplevel("term")
    assert "(0 + week | subject)" not in estimates and "Mend the mean first" in words(result)
    assert estimates["arm:week plus (0 + week | subject)"] == pytest.approx(difference)
    assert result.does_it_matter().answer != "changes"


def test_a_leading_correlation_is_reported_with_the_curve_and_that_model_is_printed():
    data = drawn(weeks=12, effect=0.3, phi=0.9, bend=0.015)
    result = lr.diagnose(lr.fit(trials.INTERCEPTS, data), focus="arm:week", **QUICK)
    assert result.advice().change[0] == "ar1(week | subject)" and "I(week^2)" in set(result.advice().change)
    both = f"{trials.INTERCEPTS} + I((week - 5.5)^2)"
    expected = lr.fit(both, data, **trials.AR1).coefficients(robust=True).loc["arm[T.drug]:week"]
    answer = result.to_dict()["does_it_matter"]
    row = next(row for row in answer["intervals"] if row["analysis"] == answer["reported"])
    assert [row["lower"], row["upper"]] == pytest.approx([expected.lower, expected.upper], rel=1e-4)
    assert f'lr.fit("{both}", data, correlation="ar1(week | subject)")' in words(result)


def test_a_search_out_of_budget_still_ends_no_worse_than_the_first_offers(monkeypatch):
    def advise_and_spend(result, kinds, budget):
        advice = real(result, kinds, budget)
        monkeypatch.setattr(budget, "_left", 0)
        return advice

    real = stepwise.advise
    monkeypatch.setattr(stepwise, "advise", advise_and_spend)
    fit = lr.fit(trials.INTERCEPTS, drawn(effect=1, phi=0.6, bend=0.2))
    better = lr.improve(fit, allow=["fixed", "correlation"], **QUICK)
    assert better.trail.change.tolist() == ["I(week^2)", "ar1(week | subject)"]


@pytest.mark.parametrize("other", ["arm", "base"])
def test_a_product_with_a_factor_of_several_levels_is_centred(other):
    data = drawn(subjects=60, gap=-1)
    data = data.assign(site=[f"s{one % 4}" for one in data.subject // 2])
    data["base"] = np.random.default_rng(2).normal(50, 1, 60)[data.subject]
    x = (data.arm == "drug") if other == "arm" else data.base
    data["y"] += (x - x.mean()) * data.site.map({"s0": 6, "s1": -2, "s2": -2, "s3": -2})
    better = lr.improve(lr.fit("y ~ arm + base + site + week + (1 | subject)", data), max_steps=1, **QUICK)
    assert set(better.trail.change.iloc[0].split(":")) == {other, "site"}
    assert not better.to_dict()["diagnosis"]["fit"]["aliased"]

    name = "arm[T.drug]" if other == "arm" else "base"
    plain = lr.fit(f"y ~ arm + base + site + week + {other}:site + (1 | subject)", data).coefficients()
    by_site = plain.estimate[name] + pd.Series([0, *plain.estimate.filter(regex=":")])
    average = np.average(by_site, weights=data.site.value_counts().sort_index())
    rounding = 0.0005 * np.abs(by_site - by_site[0]).sum()  # the formula has the shares to three digits
    assert better.fit.coefficients().estimate[name] == pytest.approx(average, abs=rounding)
    assert abs(by_site[0] - average) > 3


def test_analyses_of_opposite_sign_are_said_to_settle_nothing(real_study):
    result = lr.diagnose(real_study("produc"), focus="log(pcap)", **QUICK)
    table = result.does_it_matter().table
    assert (table.lower > 0).any() and (table.upper < 0).any()
    assert "It has the other sign with" in words(result) and "To report" not in words(result)


@pytest.mark.long
def test_a_search_does_not_end_on_the_weights_that_its_diagnosis_warned_of(real_study):
    better = lr.improve(real_study("lexdec"), rng=1)
    all_advice = " ".join(better.before.summary(verbose=True).split())
    assert "power(fitted()) (gain 228). Mend the mean first" in all_advice
    assert len(better.trail) and "power(fitted())" not in better.trail.change.tolist()


def test_a_product_is_centred_on_the_rows_and_levels_that_are_fitted():
    data = drawn(subjects=80)
    data = data.assign(site=[f"s{one % 4}" for one in data.subject // 2])
    data["y"] += data.week * data.site.map({"s0": 0, "s1": 2, "s2": -1, "s3": 0})
    data.loc[(data.site == "s0") | ((data.site == "s1") & (data.subject > 30)), "y"] = np.nan
    fit = lr.fit("y ~ site + week + (1 | subject)", data)
    better = lr.improve(fit, max_steps=1, **QUICK)
    assert (
        better.trail.change.tolist() == ["site:week"] and not better.to_dict()["diagnosis"]["fit"]["aliased"]
    )
    slope = np.polyfit(data.dropna().week, data.dropna().y, 1)[0]
    assert better.fit.coefficients().estimate["week"] == pytest.approx(slope, abs=0.01)


def test_the_groups_of_a_mean_are_no_fixed_predictor():
    data = drawn(slope_sd=1).assign(x=lambda table: table.week + table.subject % 5)
    result = lr.diagnose(lr.fit("y ~ x + ave(x, subject) + (1 | subject)", data), **QUICK)
    assert "(0 + x | subject)" in result.checks["missing_random"].outside
    assert not any("factor(subject)" in term for term in result.checks["missing_fixed"].outside)
