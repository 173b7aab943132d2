"""What is reported stands for what was asked, also under a wrong mean or a product."""

import numpy as np
import pandas as pd
import pytest
import trials

import lmmresid as lr
from lmmresid.formula.editing import WrittenFormula
from lmmresid.model.reference_points import reference_points

QUICK = {"n_sim": 199, "rng": 1}
SLOPE = "arm[T.drug]:week"


def drawn(**design):
    return trials.Trial(**design).draw(np.random.default_rng(1))


def words(result):
    return " ".join(result.summary().split())


def in_full(result):
    return " ".join(result.summary(verbose=True).split())


def reported(result):
    answer = result.to_dict()["does_it_matter"]
    return next(row for row in answer["intervals"] if row["analysis"] == answer["reported"])


def growth(bend=0.5, spread=0.35):
    """Synthetic curves that part only late, when the errors are largest, and their least-squares slope."""
    data = drawn(weeks=10, trend=0, intercept_sd=0)
    late = (data.arm == "drug") * np.maximum(data.week - 3, 0) ** 2 / 4
    data["y"] = 20 + bend * data.week**2 + late + (data.y - 10) * np.exp(spread * data.week) / 4
    slopes = {arm: np.polyfit(own.week, own.y, 1)[0] for arm, own in data.groupby("arm")}
    return data, slopes["drug"] - slopes["control"]


def test_a_diagnosis_does_not_report_a_variance_that_absorbs_a_bend():
    data, slope = growth(bend=0.1, spread=0.5)
    result = lr.diagnose(lr.fit(trials.INTERCEPTS, data), focus=SLOPE, **QUICK)
    weighted = lr.fit(trials.INTERCEPTS, data, variance="exp(week)").coefficients().estimate[SLOPE]
    advice = result.advice()
    assert weighted < 0.6 * slope and advice.change[advice.gain.idxmax()] == "exp(week)"
    assert "fixed" in advice.kind[: advice.gain.idxmax()].tolist()
    assert reported(result)["estimate"] == pytest.approx(slope, rel=0.05)
    assert "exp(week)" not in result.does_it_matter().table.index and "Mend the mean first" in in_full(result)
    assert result.does_it_matter().answer != "holds"


def test_a_variance_waits_for_the_curve_also_where_a_scale_goes_first():
    advice = lr.diagnose(lr.fit(trials.INTERCEPTS, growth(bend=0.13)[0]), **QUICK).advice()
    assert advice.kind[:3].tolist() == ["transform", "fixed", "variance"] and advice.gain[1] < advice.gain[2]


def test_a_search_gives_up_a_variance_that_absorbs_a_bend():
    data, slope = growth()
    better = lr.improve(lr.fit(trials.INTERCEPTS, data), focus=SLOPE, allow=["variance", "random"], **QUICK)
    assert "variance" not in better.trail.kind.tolist() and "under a wrong mean its weights" in words(better)
    assert reported(better)["estimate"] == pytest.approx(slope, rel=0.05)


def test_slopes_that_fan_out_are_no_reason_for_another_scale():
    data = drawn(trend=1, slope_sd=0.25, slope_correlation=0.8, intercept_sd=2, error_sd=0.3)
    advice = lr.diagnose(lr.fit(trials.INTERCEPTS, data.assign(y=data.y + 30)), **QUICK).advice()
    assert "(0 + week | subject)" in advice.change.tolist() and "transform" not in advice.kind.tolist()


def test_three_visits_get_a_mean_each_where_the_arms_bend_apart():
    data = drawn(weeks=3, subjects=80)
    data["y"] += (data.week == 1) * np.where(data.arm == "drug", 3, 0.5)
    better = lr.improve(lr.fit(trials.INTERCEPTS, data), **QUICK)
    assert better.fit.formula == "y ~ arm * factor(week) + (1 | subject)"


def test_a_pass_after_a_search_is_reported_with_robust_errors_where_they_are_much_larger():
    design, seen = trials.Trial(subjects=10, weeks=8, bend=0.3, slope_sd=0.12), set()
    for seed in range(20):
        fit = lr.fit("y ~ week + (1 | subject)", design.draw(np.random.default_rng(seed)))
        better = lr.improve(fit, allow="fixed", **QUICK)
        if better.passed and better.fit.formula.endswith("I((week - 3.5)^2)"):
            plain, robust = (better.fit.coefficients(robust=one).std_error["week"] for one in (False, True))
            seen.add(is_larger := robust > 1.25 * plain)
            assert reported(better)["std_error"] == pytest.approx(robust if is_larger else plain)
    assert seen == {False, True}


def test_a_grouping_that_no_check_looks_at_is_offered_beside_heavy_tails():
    rng, (wafer, site, voltage) = np.random.default_rng(1), np.indices((10, 8, 5)).reshape(3, -1)
    effects = rng.normal(size=10)[wafer] + 3 * rng.normal(size=(10, 8))[wafer, site]
    y = voltage + effects + rng.standard_t(3, 400) * np.where(voltage == 4, 4, 1)
    data = {"y": y, "wafer": wafer, "site": [f"s{one}" for one in site], "voltage": voltage}
    result = lr.diagnose(lr.fit("y ~ voltage + (1 | wafer)", data), **QUICK)
    assert result.checks["missing_random"].passed and not result.checks["shape"].passed
    assert "(1 | wafer:site)" in result.advice().change.tolist()


def test_no_power_is_added_to_a_spline():
    data = drawn(weeks=14, bend=1, error_sd=0.1)
    advice = lr.diagnose(lr.fit("y ~ ns(week, 3) + (1 | subject)", data), **QUICK).advice()
    assert advice.change[advice.kind == "fixed"].tolist() == ["ns(week, 6)"]


def test_a_curve_that_stands_in_the_formula_is_not_added_again():
    formula = WrittenFormula.parse("y ~ ns(x, 3) * a + b:x").with_variables_replaced(["x"], "ns(x, 3)")
    assert str(formula) == "y ~ ns(x, 3) * a + b:ns(x, 3)"


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        ("arm + week", {}),
        ("arm * week", {"arm[T.drug]": ["week = 0"], "week": ["arm = control"]}),
        (
            "0 + arm * week",
            {"arm[control]": ["week = 0"], "arm[drug]": ["week = 0"], "week": ["arm = control"]},
        ),
        ("arm * I(week - 2)", {"arm[T.drug]": ["week = 2"], "I(week - 2)": ["arm = control"]}),
        ("week + arm:week", {"week": ["arm = control"]}),
        ("C(arm, Sum) * week", {"C(arm, Sum)[S.control]": ["week = 0"]}),
        (
            "arm * I(week > 2)",
            {"arm[T.drug]": ["I(week > 2) = FALSE"], "I(week > 2)": ["arm = control"]},
        ),
    ],
)
def test_a_coefficient_under_a_product_holds_at_a_reference_point(fixed, expected):
    assert reference_points(lr.fit(f"y ~ {fixed} + (1 | subject)", drawn())._record) == expected


def test_an_empty_cell_moves_the_reference_point():
    data = drawn(weeks=3).query("arm == 'control' or week > 0")
    fit = lr.fit("y ~ arm * factor(week) + (1 | subject)", data)
    assert reference_points(fit._record)["arm[T.drug]"] == ["factor(week) = 2"]
    difference = fit.differences("arm", by="week").estimate.iloc[-1]
    assert abs(fit.coefficients().estimate["arm[T.drug]"]) == pytest.approx(abs(difference))


def test_a_curve_has_its_origin_in_the_data_or_none():
    def of_arm(curve):
        return reference_points(lr.fit(f"y ~ arm * {curve} + (1 | subject)", drawn())._record).get(
            "arm[T.drug]"
        )

    assert of_arm("ns(week, 2)") == ["week = 0"] and of_arm("poly(week, 2)") is None


def test_the_answer_says_where_such_a_coefficient_holds():
    data = drawn(phi=0.6)
    data["arm"] = pd.Categorical(data.arm, ["drug", "control"])
    result = lr.diagnose(lr.fit(trials.INTERCEPTS, data), focus="week", **QUICK)
    own = data[data.arm == "drug"]
    assert result.fit.coefficients().estimate["week"] == pytest.approx(np.polyfit(own.week, own.y, 1)[0])
    assert ": week at arm = drug is " in words(result) and "week at arm = drug was " in result.paragraph()
    assert "week at arm = drug  " in lr.diagnose(result.fit, focus=["week", "arm:week"], **QUICK).summary()


def test_the_answer_says_that_only_the_whole_of_a_chosen_term_is_judged():
    fit = lr.fit("y ~ arm * factor(week) + (1 | subject)", drawn(effect=1, slope_sd=0.5))
    assert "about arm:factor(week), as a whole, stay the same" in words(
        lr.diagnose(fit, focus="arm:week", **QUICK)
    )
