"""A focus such as "arm | week" asks about each week, whatever the first model made of the weeks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import trials

import lmmresid as lr

QUICK = {"n_sim": 199, "rng": 1, "focus": "arm | week"}
ADDITIVE = "y ~ arm + factor(week) + (1 | subject)"


@pytest.fixture
def late_effect():
    """Synthetic: the drug acts only at the last visit."""
    data = trials.Trial(weeks=4, subjects=80).draw(np.random.default_rng(1))
    return data.assign(y=data.y + 2.5 * (data.arm == "drug") * (data.week == 3))


def reported(result):
    answer = result.to_dict()["does_it_matter"]
    rows = pd.DataFrame(answer["intervals"])
    return rows.estimate[rows.analysis == answer["reported"]].tolist()


def words(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize("formula", [ADDITIVE, trials.INTERCEPTS])
def test_an_advised_product_gives_each_week_its_own_difference(late_effect, formula):
    means = late_effect.pivot_table("y", "week", "arm")
    better = lr.improve(lr.fit(formula, late_effect), **QUICK)
    for result in (better.before, better):
        assert reported(result) == pytest.approx((means.drug - means.control).tolist())
        assert "as the same at each" not in words(result)
    assert better.before.does_it_matter().answer == "changes"


def test_so_does_a_model_with_a_group_mean(late_effect):
    rng = np.random.default_rng(2)
    usual = rng.normal(size=80)[late_effect.subject]
    data = late_effect.assign(x=usual + 0.5 * rng.normal(size=320))
    data["y"] += 2 * usual - data.x
    better = lr.improve(lr.fit(f"{ADDITIVE} + x", data), allow="fixed", **QUICK)
    assert set(better.trail.change) == {"ave(x, subject)", "arm:factor(week)"}
    data["usual"] = data.groupby("subject").x.transform("mean")
    # The design is balanced and has each subject's mean, so least squares gives the same estimates.
    plain = smf.ols("y ~ C(week) + C(week):arm + x + usual", data).fit().params.filter(like="arm")
    for result in (better.before, better):
        assert reported(result) == pytest.approx(plain.tolist(), abs=1e-4)


def test_so_does_a_product_with_the_time_that_the_visits_stand_for():
    data = trials.Trial(weeks=4, subjects=80, effect=1).draw(np.random.default_rng(1))
    fit = lr.fit("y ~ arm + visit + (week | subject)", data.assign(visit="V" + data.week.astype(str)))
    better = lr.improve(fit, max_steps=1, **QUICK | {"focus": "arm | visit"})
    assert better.trail.change.tolist() == ["arm:week"]
    means = data.pivot_table("y", "week", "arm")
    line = np.polyfit(means.index, means.drug - means.control, 1)
    assert reported(better) == pytest.approx(np.polyval(line, means.index).tolist(), abs=1e-4)


def test_a_second_product_is_averaged_over_the_rows(late_effect):
    data = late_effect.assign(sex=np.where(late_effect.subject < 16, "f", "m"))
    data["y"] += 4 * (data.arm == "drug") * (data.sex == "f")
    better = lr.improve(lr.fit(f"{ADDITIVE} + sex", data), allow="fixed", **QUICK)
    assert set(better.trail.change) == {"arm:sex", "arm:factor(week)"}
    means = data.pivot_table("y", "week", "arm")
    assert reported(better) == pytest.approx((means.drug - means.control).tolist())


def test_a_model_without_the_product_is_said_to_take_the_differences_as_equal():
    result = lr.diagnose(lr.fit(ADDITIVE, trials.Trial(weeks=4).draw(np.random.default_rng(1))), **QUICK)
    assert np.ptp(reported(result)) < 1e-9
    assert "The best at hand" in words(result)
    assert "which takes the differences of arm as the same at each week" in words(result)
