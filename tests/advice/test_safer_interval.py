"""The interval to report allows for a covariance in doubt, after a pass and without robust errors too."""

import conclusions
import numpy as np
import pytest
import trials

import lmmresid as lr

QUICK = {"n_sim": 199, "rng": 1}
CROSSED = "y ~ x + (1 | subject) + (1 | item)"


def reported(result):
    answer = result.to_dict()["does_it_matter"]
    return next(row for row in answer["intervals"] if row["analysis"] == answer["reported"])


def words(result):
    return " ".join(result.summary().split())


def test_slopes_that_a_check_points_to_stand_in_for_robust_errors():
    seen = set()
    for seed in range(10):
        data = conclusions.subjects_by_items(np.random.default_rng(seed))
        better = lr.improve(lr.fit(CROSSED, data), focus="x", **QUICK)
        first = better.before
        if first.checks["missing_random"].passed:
            continue
        seen.add("passes" if first.passed else "offers" if len(first.advice()) else "no offer")
        right = lr.fit("y ~ x + (x | subject) + (x | item)", data).coefficients().std_error["x"]
        assert first.does_it_matter().answer in ("precision", "changes")
        assert reported(first)["std_error"] > 0.8 * right and reported(better)["std_error"] > 0.8 * right
        assert "No simple change helps" not in words(first)
        assert ("Model to report" in words(better)) == (reported(better)["analysis"] != "final")
    assert seen == {"passes", "offers", "no offer"}


def test_a_pass_is_reported_with_robust_errors_where_they_are_much_larger():
    design, seen = trials.Trial(subjects=10, weeks=8, slope_sd=0.12), set()
    for seed in range(20):
        fit = lr.fit("y ~ week + (1 | subject)", design.draw(np.random.default_rng(seed)))
        if (result := lr.diagnose(fit, focus="week", **QUICK)).passed:
            plain, robust = (fit.coefficients(robust=one).std_error["week"] for one in (False, True))
            seen.add(is_larger := robust > 1.25 * plain)
            assert reported(result)["std_error"] == pytest.approx(robust if is_larger else plain)
    assert seen == {False, True}


@pytest.mark.parametrize("seed", range(3))
def test_weights_that_stand_in_for_a_scale_are_not_reported(seed):
    data = trials.Trial(gap=1.5, trend=0.4, growth=0.4, phi=0.7).draw(np.random.default_rng(seed))
    result = lr.diagnose(lr.fit(trials.INTERCEPTS, data), focus="arm:week", **QUICK)
    advice = result.advice().set_index("change")
    assert advice.index[0] == "log(y)" and "Keep it only if" in words(result)
    with_weights = advice.index[advice.call.str.contains("variance=")]
    assert len(with_weights) and not any(term in reported(result)["analysis"] for term in with_weights)


def test_a_term_without_a_robust_test_is_not_reported_by_one_of_its_levels():
    said = words(lr.diagnose(lr.fit("Conc ~ Spc + (1 | Lab)", lr.load_dataset("coop")), **QUICK))
    assert "Spc as a whole has p < 0.0001. It has no robust test." in said and "Spc[T." not in said


def test_no_suspected_slope_is_left_out_for_being_one_of_many():
    rng, (subject, item) = np.random.default_rng(1), np.indices((30, 20)).reshape(2, -1)
    X = rng.normal(size=(600, 3))
    slopes = rng.normal(size=(30, 3))[subject] + rng.normal(size=(20, 3))[item]
    y = (
        rng.normal(size=30)[subject]
        + rng.normal(size=20)[item]
        + (X * slopes).sum(axis=1)
        + rng.normal(size=600)
    )
    data = {"y": y, "x": X[:, 0], "z": X[:, 1], "w": X[:, 2], "subject": subject, "item": item}
    name = reported(lr.diagnose(lr.fit(f"{CROSSED} + z + w", data), focus="x", **QUICK))["analysis"]
    assert all(f"(0 + {slope} | {group})" in name for slope in "xzw" for group in ("subject", "item"))


def test_a_second_slope_gives_the_same_answer_from_any_origin():
    data = trials.Trial(weeks=8, slope_sd=0.6).draw(np.random.default_rng(1))
    data["x"] = np.random.default_rng(2).normal(size=len(data))

    def errors(origin):
        fit = lr.fit("y ~ arm + week + x + (x | subject)", data.assign(week=data.week + origin))
        table = lr.diagnose(fit, focus="arm", **QUICK).does_it_matter().table
        return table.std_error["(0 + week | subject)"].item()

    assert errors(1990) == pytest.approx(errors(0), rel=1e-3)
