"""Robust figures and z-scores. The known values are those of R's metRology; other data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmresid as lr

FIGURES = ["mean", "s_star", "s_r", "s_R"]


def test_creosote(external, evaluate):
    study = evaluate(external("iso5725_creosote"), response="value", material="level")
    assert_allclose(study.robust.loc[5, FIGURES].astype(float), [20.4121, 1.0678, 0.4849, 1.1215], atol=6e-5)


def test_a_reference_material_study(external, evaluate):
    study = evaluate(external("rmstudy"), response=["Arsenic", "Nickel"], lab="Lab", material=None)
    expected = [[10.1611, 0.4117, 0.2335, 0.4617], [19.3484, 0.9972, 0.3761, 1.0524]]
    assert_allclose(study.robust[FIGURES], expected, atol=6e-5)
    assert round(study.precision.cv_R["Arsenic"], 1) == 39.8 and study.robust.cv_R["Arsenic"] < 5
    assert "s_R" in study.robust.differs["Arsenic"]


def test_for_clean_normal_results_the_robust_figures_are_the_true_ones(synthetic_study, evaluate):
    robust = evaluate(synthetic_study(4000, 1), n_sim=19).robust.iloc[0]
    assert_allclose(robust[["s_r", "s_L", "s_R"]].astype(float), [1, 1, 2**0.5], rtol=0.04)
    assert robust.u == pytest.approx(1.25 * robust.s_star / 4000**0.5) and not robust.differs


def test_scores_against_the_organizers_own_values(evaluate):
    data = pd.DataFrame({"lab": list("ABCDEF"), "y": [10.1, 10.3, 10.35, 10.4, 9.8, 12]})
    study = evaluate(data, material=None, assigned=(10.1, 0.075), sigma=0.1, exclude={"F": "wrong unit"})
    scores = study.scores.loc["y"]
    assert_allclose(scores.z, [0, 2, 2.5, 3, -3, 19], atol=1e-9)
    assert_allclose(scores.z_prime, 0.8 * scores.z)
    assert scores.rating.tolist() == ["satisfactory"] * 2 + ["questionable"] + ["unsatisfactory"] * 3
    assert scores.excluded["F"] and study.excluded.reason.tolist() == ["wrong unit"]
    assert "weak: the assigned value's uncertainty" in study.robust.note["y"]


def test_scores_against_the_participants_are_weak_if_those_are_few(synthetic_study, evaluate):
    few, many = evaluate(synthetic_study(8)), evaluate(synthetic_study(30), assigned={"M1": 50})
    assert "under 12 laboratories" in few.robust.note["M1"] and not many.robust.note.any()
    own = many.cells["mean"]
    assert_allclose(many.scores.z["M1"], (own["M1"] - 50) / many.robust.s_star["M1"])
    assert_allclose(many.scores.z["M2"], (own["M2"] - many.robust["mean"]["M2"]) / many.robust.s_star["M2"])


def test_a_scale_of_zero_gets_a_reason_and_no_scores(evaluate):
    data = pd.DataFrame({"lab": np.repeat(range(10), 2), "y": [5.2, 5.3, *[5.0] * 18]})
    study = evaluate(data, material=None)
    robust = study.robust.iloc[0]
    assert (robust["mean"], robust.s_star) == (5, 0) and robust[["s_r", "s_R", "u"]].isna().all()
    assert study.scores.z.isna().all() and not study.scores.rating.any()
    assert all(words in robust.note for words in ("is zero", "no spread", "--sigma"))
    assert evaluate(data, material=None, sigma=0.1).scores.z.iloc[0] == pytest.approx(2.5)


def test_single_results_and_missing_cells(synthetic_study, evaluate):
    study = evaluate(synthetic_study(12, replicates=(0, 1, 1, 1)))
    assert_allclose(study.robust.s_R, study.robust.s_star)
    assert study.robust.s_r.isna().all() and study.scores.index.equals(study.cells.index)
    assert "need three" in evaluate(synthetic_study(2)).robust.note["M1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"assigned": 50}, "name each assigned value"),
        ({"assigned": {"M9": 1}}, "material in assigned"),
        ({"assigned": {"M1": (1, -1)}}, "its uncertainty"),
        ({"sigma": 0}, "positive number"),
        ({"sigma": {"M1": "2"}}, "positive number"),
        ({"exclude": {"L4": "M1"}}, "LAB:MATERIAL"),
        ({"unit": 3}, "must be text"),
    ],
)
def test_bad_values_are_refused(synthetic_study, evaluate, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        evaluate(synthetic_study(), **options)
