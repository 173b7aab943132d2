"""Intervals, tests, means and predictions against lmerTest, emmeans and clubSandwich.

inference.R, nested.R and chosen_means.R make the values.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmresid as lr

HERE = Path(__file__).parent
CASES = json.loads((HERE / "inference.json").read_text())
NESTED = json.loads((HERE / "nested.json").read_text())
SYNTHETIC_SITES = pd.DataFrame(NESTED.pop("data"))
CHOSEN = json.loads((HERE / "chosen_means.json").read_text())
SYNTHETIC_TRIAL = pd.DataFrame(CHOSEN.pop("data"))


def assert_agrees(table, expected, rtol):
    for column, values in expected.items():
        # R's ptukey integrates to an absolute error, so its smallest values mean nothing.
        atol = 1e-6 if column == "p_tukey" else 0
        assert_allclose(np.array(table[column], float), np.array(values, float), rtol, atol, err_msg=column)


@pytest.mark.filterwarnings("ignore::lmmresid.DataWarning")
@pytest.mark.parametrize("name", CASES)
def test_values_agree_with_r(name):
    case, rtol = CASES[name], 0.005
    path = HERE / "data" / f"{case['data']}.csv"
    data = pd.read_csv(path) if path.exists() else lr.load_dataset(case["data"]).reset_index(drop=True)
    fit = lr.fit(case["formula"], data.drop(case["left_out"]), **case["options"])
    assert fit.singular == (name in ("zero_variance", "perfect_correlation"))
    assert_agrees(fit.coefficients(), case.get("coefficients", {}), rtol)
    assert_agrees(fit.anova(), case.get("anova", {}), rtol)
    if "means" in case:
        assert_agrees(fit.means(case["factor"], by=case["by"]), case["means"], rtol)
        assert_agrees(fit.differences(case["factor"], by=case["by"]), case["differences"], rtol)
    if "robust" in case:
        assert_agrees(fit.coefficients(robust=True), case["robust"]["coefficients"], rtol)
        assert_agrees(fit.anova(robust=True).tail(1), case["robust"].get("last_term", {}), rtol)
    for kind, expected in case.get("predicted", {}).items():
        assert_allclose(fit.predict(pd.DataFrame(case["new"]), kind), expected, 1e-5)


@pytest.mark.filterwarnings("ignore::lmmresid.DataWarning")
@pytest.mark.parametrize("name", NESTED)
def test_nested_factors_and_conditions_agree_with_emmeans(name):
    case = NESTED[name]
    fit = lr.fit(case["formula"], SYNTHETIC_SITES)
    if "anova" in case:
        tests, expected = fit.anova().loc[case["terms"]], pd.DataFrame(case["anova"], case["terms"])
        assert not tests.note.any() and tests.df.tolist() == expected.df.tolist()
        # emmeans rounds F to three decimals. For several contrasts it has another rule for the df.
        assert_allclose(tests.f_value, expected.f_value, 1e-4, 5e-4)
        assert_allclose(tests.den_df[tests.df == 1], expected.den_df[tests.df == 1], 1e-3)
    for request in case["means"]:
        for table in ("means", "differences"):
            assert_agrees(getattr(fit, table)(request["factor"], by=request["by"]), request[table], 1e-3)


@pytest.mark.parametrize("name", CHOSEN)
def test_chosen_means_ratios_and_slopes_agree_with_emmeans(name):
    case = CHOSEN[name]
    fit, options = lr.fit(case["formula"], SYNTHETIC_TRIAL), {"by": case["by"], "at": case["at"] or None}
    if "slopes" in case:
        assert_agrees(fit.slopes(case["along"], **options), case["slopes"], 1e-3)
        return
    options["scale"] = case["scale"]
    means = case["means"]
    ends = np.sort([means["lower"], means["upper"]], axis=0)  # a reciprocal swaps them in emmeans
    assert_agrees(fit.means("arm", **options), means | {"lower": ends[0], "upper": ends[1]}, 1e-3)
    assert_agrees(fit.differences("arm", reference="placebo", **options), case["differences"], 1e-3)


def test_the_synthetic_fev_trial_agrees_with_mmrm(external):
    fit = lr.fit("FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID)", external("fev_data"))
    assert -2 * fit.loglik == pytest.approx(3386.45, abs=0.005)
    first_visit = fit.differences("ARMCD", by="AVISIT").loc["VIS1", "PBO - TRT"]
    assert [-first_visit.estimate, first_visit.std_error] == pytest.approx([3.7742, 1.0741], rel=1e-4)
    assert fit.coefficients().loc["ARMCD[T.TRT]"].df == pytest.approx(first_visit.df)
