import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import lmmresid as lr
from lmmresid.diagnostics.bootstrap import Bootstrap


@pytest.fixture
def metabolites():
    """Synthetic."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"batch": np.repeat(np.arange(10), 5), "dose": rng.uniform(size=50), "remark": "none"}
    )
    for column in range(10):
        data[f"met {column}"] = np.exp(
            column * data.dose + rng.normal(size=10)[data.batch] + rng.normal(size=50)
        )
    data.loc[3, "met 1"] *= 1e5
    data.loc[[4, 9], ["met 2", "met 3"]] = np.nan
    return data.assign(
        flat=1.0, censored=data["met 0"].astype(object).mask(data.index == 6, "<0.1"), empty=np.nan
    )


@pytest.mark.parametrize("model", ["dose + (1 | batch)", "dose + factor(batch)"])
def test_each_column_gets_the_result_of_diagnose(metabolites, model):
    table = lr.screen(f"log(.) ~ {model}", metabolites, n_sim=499, rng=1)
    assert list(table.index) == [*(f"met {column}" for column in range(10)), "flat", "censored", "empty"]
    for name, row in table[:10].iterrows():
        alone = lr.diagnose(lr.fit(f"log(`{name}`) ~ {model}", metabolites), n_sim=499, rng=1)
        assert (row.n_obs, row.p_value, row.outliers) == (
            alone.fit.n_obs,
            alone.p_value,
            list(alone.outliers.index),
        )
    assert table.outliers["met 1"] == [3]
    assert_allclose(table.p_adjusted[:10], multipletests(table.p_value[:10], method="fdr_bh")[1])
    assert table.passed[10:].isna().all()
    for name, cause in (("flat", "constant"), ("censored", "<0.1"), ("empty", "No complete rows")):
        assert cause in table.error[name]


def test_a_linear_model_is_simulated_once_per_pattern_of_missing_values(metabolites, monkeypatch):
    calls, replicates = [], Bootstrap.replicates
    monkeypatch.setattr(
        Bootstrap,
        "replicates",
        lambda self, *task: calls.append(self.recipe.problem.n) or replicates(self, *task),
    )
    lr.screen("~ dose + factor(batch)", metabolites, n_sim=499, rng=1)
    assert calls == [50, 48]


def test_columns_that_the_response_or_a_check_uses_are_no_responses(metabolites):
    data = metabolites.drop(columns=["flat", "censored", "empty"]).assign(day=np.tile(np.arange(5), 10))
    table = lr.screen("log(. / `met 9`) ~ dose + (1 | batch)", data, time="day", n_sim=499, rng=1)
    assert list(table.index) == [f"met {column}" for column in range(9)]
    alone = lr.diagnose(
        lr.fit("log(`met 0` / `met 9`) ~ dose + (1 | batch)", data), time="day", n_sim=499, rng=1
    )
    assert table.p_value["met 0"] == alone.p_value


def test_a_header_is_never_evaluated(metabolites):
    headers = ["log(y)", "y` + stop() + `y", "a ~ b", "a.b", ".", "log", 1, "it's \\1", "dose + 1", "Mo"]
    plain = metabolites[["batch", "dose", *(f"met {column}" for column in range(10))]]
    odd = plain.set_axis(["batch", "dose", *headers], axis=1)
    expected, table = (
        lr.screen("log(.) ~ dose + (1 | batch)", data.assign(y=1.0), n_sim=499, rng=1)
        for data in (plain, odd)
    )
    assert list(table.index) == [*headers, "y"]
    assert_allclose(table.p_value[:10], expected.p_value[:10])
    assert table.p_value[:10].notna().all()


def test_workers_and_holm(metabolites):
    serial, parallel = (
        lr.screen("log(.) ~ dose + (1 | batch)", metabolites, n_sim=499, rng=1, adjust="holm", n_jobs=jobs)
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(serial, parallel)
    assert_allclose(serial.p_adjusted[:10], multipletests(serial.p_value[:10], method="holm")[1])


def test_too_few_replicates_to_survive_adjustment(metabolites):
    with pytest.warns(lr.DataWarning, match="use n_sim=400"):
        lr.screen("log(.) ~ dose + (1 | batch)", metabolites, n_sim=99, rng=1, checks="conditional_interval")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ dose", {}, "a dot for the response"),
        ("~ dos", {}, "Did you mean 'dose'"),
        ("~ dose", {"responses": ["met 11"]}, "no column"),
    ],
)
def test_a_fault_of_the_model_stops_at_once(metabolites, formula, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.screen(formula, metabolites, **options)
