"""The bands over a whole study. The data are synthetic."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lmmresid.core.seeds import Streams
from lmmresid.interlaboratory import critical
from lmmresid.interlaboratory.cells import Cells
from lmmresid.interlaboratory.simultaneous import study_band
from lmmresid.interlaboratory.trimmed import TrimmedMeans


@pytest.mark.long
@pytest.mark.parametrize("replicates", [(3,), (0, 1, 2, 2, 10)])
def test_a_clean_study_is_flagged_as_often_as_alpha_says(replicates):
    rng, count, alarms = np.random.default_rng(1), 300, 0
    for _ in range(count):
        cells = (np.repeat(np.arange(8), rng.choice(replicates, 8)) for _ in range(2))
        materials = [Cells.of(lab, rng.normal(size=8)[lab] / 2 + rng.normal(size=len(lab))) for lab in cells]
        band = study_band(materials, 8, 0.25, 99, Streams(rng))
        outside = [one[f"{name}_outside"].any() for one in band.cells for name in ("h", "k")]
        flagged = any([*outside, *band.labs["noisy"], *band.labs["bias"]])
        assert flagged == (band.p_value <= 0.25)
        alarms += flagged
    assert stats.binomtest(alarms, count, 0.25).pvalue > 0.005


def test_with_one_comparison_the_band_is_the_classical_test(synthetic_study, evaluate):
    """Three single results allow only h, and two cells only k."""
    means = evaluate(synthetic_study(3, 1, (1,)), n_sim=50_000, alpha=0.3)
    assert_allclose(means.cells.h_upper, critical.grubbs(3, 0.3), atol=1e-3)
    data = synthetic_study(2, 1, (6,)).iloc[3:]
    spreads, (first, second) = evaluate(data, n_sim=50_000), data.groupby("lab").y.var()
    tail = stats.f.sf(first / second, 2, 5)
    assert spreads.p_value == pytest.approx(2 * min(tail, 1 - tail), abs=0.01)


@pytest.mark.parametrize(
    ("shifts", "expected"),
    [
        ({"L3": 15}, {"L3": "high"}),
        ({"L3": 900, "L5": -20}, {"L3": "high", "L5": "low"}),
        ({"L3": 20, "L5": 20}, {"L3": "high", "L5": "high"}),
        ({"L3": 55, "L5": -55}, {"L3": "high", "L5": "low"}),
        ({"L1": 1e9, "L3": 50, "L5": 50}, {"L1": "high", "L3": "high", "L5": "high"}),
    ],
)
def test_wild_cells_survive_and_do_not_hide_each_other(synthetic_study, evaluate, shifts, expected):
    data = synthetic_study(10)
    study = evaluate(data.assign(y=data.y + data.lab.map(shifts).fillna(0) * (data.material == "M2")))
    assert study.flags.query("survives").finding.to_dict() == {
        ("M2", lab): one for lab, one in expected.items()
    }
    assert not study.passed
    assert not study.labs.bias.any()
    cells = study.cells
    assert cells.h_outside.equals((cells.h < cells.h_lower) | (cells.h > cells.h_upper))


def test_two_noisy_cells_of_eight_do_not_hide_each_other(synthetic_study, evaluate):
    data = synthetic_study()
    wild = data.lab.isin(["L1", "L2"]) & (data.material == "M1")
    study = evaluate(data.assign(y=data.y + wild * np.resize([-27, 0, 27], len(data))))
    found = study.flags.query("survives")
    assert found.finding.to_dict() == {("M1", "L1"): "noisy", ("M1", "L2"): "noisy"}
    assert (found.robust_value > 15).all() and (found.value < 2.1).all()


def test_the_trimmed_mean_is_that_of_the_closest_subset():
    values = np.random.default_rng(1).standard_t(1, 9)
    closest = min(itertools.combinations(values, 6), key=np.var)
    distance = TrimmedMeans(Cells.of(np.arange(9), values)).distance[:, 0]
    limit = stats.norm.ppf(5 / 6)
    sd = np.std(closest, ddof=1) / stats.truncnorm(-limit, limit).std() * np.sqrt(1 + 1 / 6)
    assert_allclose(distance, (values - np.mean(closest)) / sd)


def test_a_laboratory_a_little_high_or_noisy_throughout(synthetic_study, evaluate):
    data = synthetic_study(15, 20)
    own = data.groupby(["material", "lab"]).y.transform("mean")
    study = evaluate(data.assign(y=data.y + 2.3 * (data.lab == "L2") + (data.y - own) * (data.lab == "L7")))
    assert study.labs.query("bias != ''").bias.to_dict() == {"L2": "high"}
    assert study.labs.query("noisy").index.tolist() == ["L7"]
    assert not study.cells.h_outside.any()
    assert "Laboratory L2 is high across the materials" in study.summary()


def test_biases_that_all_laboratories_have_only_lean(synthetic_study, evaluate):
    data = synthetic_study(9, 10)
    study = evaluate(data.assign(y=data.y + 2 * data.lab.str[1].astype(int)))
    assert study.labs.leans[["L1", "L5", "L9"]].tolist() == ["low", "", "high"]
    assert not study.labs.bias.any()


@pytest.mark.parametrize(("odd", "survives"), [(5.1, False), (7.0, True)])
def test_one_step_of_rounding_is_no_outlier(evaluate, odd, survives):
    data = pd.DataFrame({"lab": np.repeat(range(10), 2), "y": [odd, *[5.0] * 19]})
    study = evaluate(data.assign(y=data.y + 0.1 * (data.lab == 4)), material=None)
    assert study.tests.cochran_flag["y"] == "outlier"
    assert study.cells.k_outside.any() == survives


def test_units_and_row_order_change_nothing(synthetic_study, evaluate):
    data = synthetic_study(replicates=(0, 1, 3, 4))
    first, second = evaluate(data), evaluate(data.assign(y=1e-7 * data.y + 1e-2).iloc[::-1])
    assert first.p_value == second.p_value
    columns = ["h", "k", "h_lower", "h_upper", "k_upper"]
    assert_allclose(first.cells[columns], second.cells[columns], atol=1e-6)
