"""The user's question, and how other models of the same synthetic data answer it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import trials
from numpy.testing import assert_allclose

import lmmresid as lr
from lmmresid.model.question import chosen_question, every_term


@pytest.fixture(scope="module")
def data():
    data = trials.Trial(effect=0.3, bend=0.1).draw(np.random.default_rng(1))
    base = np.random.default_rng(2).normal(50, 5, 20)[data.subject // 2]  # the same in both arms
    clinic = np.array(list("aaaaabbbcc"))[data.site]
    return data.assign(
        base=base, clinic=clinic, y=data.y + (data.arm == "drug") * (0.2 * (base - 50) + (clinic == "b"))
    )


def answered(first, other, data, **options):
    question = every_term(lr.fit(first, data)._record)
    return question.estimates(lr.fit(other, data, **options)._record)


@pytest.mark.parametrize("added", ["arm:base", "arm:clinic", "arm:base + arm:clinic"])
def test_beside_a_product_the_effect_is_the_average_over_the_rows(data, added):
    first = "y ~ arm + base + clinic + week"
    theirs = smf.ols(f"{first} + {added}", data).fit()
    treated, control = (theirs.predict(data.assign(arm=arm)) for arm in ("drug", "control"))
    ours = answered(first, f"{first} + {added}", data)
    assert ours.estimate["arm[T.drug]"] == pytest.approx((treated - control).mean())


def test_its_error_is_that_of_the_centred_model(data):
    first = "y ~ arm + base + (1 | subject)"
    centred = lr.fit("y ~ arm * c + (1 | subject)", data.assign(c=data.base - data.base.mean()))
    columns = ["estimate", "std_error", "df"]
    ours = answered(first, f"{first} + arm:base", data).loc["arm[T.drug]", columns]
    assert_allclose(
        ours.astype(float), centred.coefficients().loc["arm[T.drug]", columns].astype(float), 1e-4
    )


@pytest.mark.parametrize("curve", ["arm * week + I(week^2)", "arm * factor(week)", "arm * ns(week, 3)"])
def test_a_curve_gives_its_straight_line_trend(data, curve):
    """With complete data that is the slope of the straight line itself, whatever order the rows are in."""
    lines = smf.ols("y ~ arm * week", data).fit().params[1:]
    ours = answered(
        "y ~ arm * week", f"y ~ {curve}", data.sample(frac=1, random_state=1), correlation="cs(1 | subject)"
    )
    assert_allclose(ours.estimate, lines[ours.index], atol=1e-8)


def test_the_slope_is_the_same_with_a_mean_for_each_arm(data):
    one, other = (
        answered(f"y ~ {arm} + week", f"y ~ {arm} + week + I(week^2)", data) for arm in ("arm", "0 + arm")
    )
    assert other.estimate["week"] == pytest.approx(one.estimate["week"])


def test_a_curve_takes_out_the_bias_of_a_shorter_follow_up(data):
    short = data[(data.arm == "control") | (data.week < 4)]
    curved = smf.ols("y ~ arm * week + I(week**2)", short).fit().params["arm[T.drug]:week"]
    ours = answered("y ~ arm * week", "y ~ arm * week + I(week^2)", short)
    assert ours.estimate["arm[T.drug]:week"] == pytest.approx(curved)


def test_beside_its_group_mean_a_covariate_has_its_effect_within_the_groups(data):
    data = data.assign(x=data.base + np.random.default_rng(3).normal(size=len(data)))
    within = smf.ols("y ~ x + C(subject)", data).fit().params["x"]
    ours = answered("y ~ x + (1 | subject)", "y ~ x + ave(x, subject) + (1 | subject)", data)
    assert ours.estimate["x"] == pytest.approx(within)


def test_a_factor_is_judged_by_its_joint_test(data):
    fit = lr.fit("y ~ arm + clinic + (1 | subject)", data)
    table = every_term(fit._record).estimates(fit._record)
    assert table.judged_as.tolist() == ["arm[T.drug]", "clinic", "clinic"]
    assert_allclose(table.judged_p_value.iloc[1:], fit.anova().p_value["clinic"], 1e-3)


def test_after_a_transformation_only_contrasts_are_compared(data):
    table = answered("y ~ 0 + arm + week", "log(y) ~ 0 + arm + week", data)
    assert table.estimate.isna().to_dict() == {"arm[control]": True, "arm[drug]": True, "week": False}


@pytest.mark.parametrize(
    ("reference", "sign", "title"), [(None, -1, "drug - control"), ("drug", 1, "control - drug")]
)
def test_a_focus_on_differences_starts_from_the_reference(data, reference, sign, title):
    fit = lr.fit("y ~ arm * factor(week) + base + (1 | subject)", data)
    table = chosen_question(fit._record, "arm | week", reference).estimates(fit._record)
    pairs = fit.differences("arm", by="week")
    assert table.index[2] == f"{title} at week 2"
    assert_allclose(table[["estimate", "std_error"]], pairs[["estimate", "std_error"]] * [sign, 1])


def test_a_focus_may_list_coefficients_and_terms(data):
    fit = lr.fit("y ~ week * clinic + base + (1 | subject)", data)
    question = chosen_question(fit._record, ["base", "clinic:week", "clinic[T.b]", "base"])
    assert question.judged_as == ("base", "week:clinic", "week:clinic", "clinic[T.b]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"focus": "arm[T.drgu]"}, r"Did you mean 'arm\[T.drug\]'"),
        ({"focus": "arm | visit"}, "visit"),
        ({"focus": []}, "focus must be"),
        ({"focus": 3}, "focus must be"),
        ({"focus": "arm", "reference": "placebo"}, "level of arm"),
        ({"focus": "week", "reference": "drug"}, "Give it with a focus"),
        ({"reference": "drug"}, "Give it with a focus"),
    ],
)
def test_a_wrong_focus_is_refused_before_the_work(data, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.diagnose(lr.fit(trials.INTERCEPTS, data), n_sim=10**7, **options)


def test_a_fit_from_statsmodels_has_its_terms(data):
    theirs = smf.mixedlm("y ~ C(clinic) + week", pd.DataFrame(data), groups="subject").fit()
    table = lr.diagnose(theirs, n_sim=19, rng=1).does_it_matter().table.loc["model"]
    assert table.judged_as.nunique() == 2 and list(table.index) == list(theirs.fe_params.index[1:])


def test_a_robust_test_with_no_clusters_to_spare_changes_no_conclusion():
    """Six laboratories cannot test six contrasts, though the samples differ a hundredfold."""
    fit = lr.fit("log(Conc) ~ Spc + (1 | Lab)", lr.load_dataset("coop")).drop([3])
    assert lr.diagnose(fit, n_sim=199, rng=1).does_it_matter().changed == []
