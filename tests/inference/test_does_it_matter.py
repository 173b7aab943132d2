"""The part of a failed diagnosis that says whether a conclusion changes, and the fit command's tables."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from synthetic import study

import lmmresid as lr
from lmmresid.advice.sensitivity import Comparison
from lmmresid.api.diagnosing import Sensitivity
from lmmresid.cli import main
from lmmresid.model.question import every_term
from lmmresid.wording import sensitivity

ENDS = ["estimate", "lower", "upper"]
QUICK = {"n_sim": 199, "rng": 1, "checks": ["conditional_qq", "conditional_interval"]}


def with_outliers(fit, rows):
    """Return the answer for a diagnosis that found exactly these rows of the design to be outliers."""
    comparison = Comparison(every_term(fit._record), fit._record)
    made = comparison.add_robust() | comparison.add_without(comparison.first, np.asarray(rows, dtype=int))
    return Sensitivity._of(comparison.record("model", [] if made else ["any other analysis"]))


@pytest.fixture(scope="module")
def masked():
    """Synthetic: one gross error hides two clear slopes."""
    data = study()
    data.loc[data.x.idxmax(), "y"] -= 60
    return data, lr.diagnose(lr.fit("y ~ x + time + (1 | subject)", data), **QUICK)


def test_an_outlier_that_hides_an_effect_is_said_to_matter(masked):
    data, result = masked
    assert "_sensitivity" not in vars(result)
    found = result.does_it_matter()
    assert found is result.does_it_matter()
    assert (found.changed, found.cluster, found.n_outliers) == (["x", "time"], "subject", 1)
    cleaned = lr.fit(result.fit.formula, data.drop(result.outliers.index))
    assert_allclose(found.table.loc["without_outliers"][ENDS], cleaned.coefficients()[ENDS][1:], 1e-5)
    assert_allclose(found.table.loc["robust"][ENDS], result.fit.coefficients(robust=True)[ENDS][1:])
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))["does_it_matter"]
    assert record["changed"] == ["x", "time"] and len(record["intervals"]) == 2 * (3 + len(result.advice()))
    assert record["conclusion"] in " ".join(result.summary().split())
    for page in (
        result.summary(verbose=True),
        result.to_html(),
        record["conclusion"] + record["caveats"][-1],
    ):
        words = " ".join(page.split())
        assert re.search("now differs from zero.* also changes for (x|time)", words)
        assert "do not protect variance components, predictions or precision limits" in words
    figure = found.plot()
    assert_allclose(
        figure.axes[0].lines[4].get_xdata(), cleaned.coefficients().loc["x", ENDS[1:]].tolist(), 1e-5
    )
    pyplot.close(figure)


def test_a_passed_diagnosis_does_not_ask():
    result = lr.diagnose(lr.fit("y ~ x + time + (x | subject)", study()), **QUICK)
    assert result.passed and result.to_dict()["does_it_matter"] is None
    assert "Does it matter" not in result.summary() + result.to_html()
    assert "_sensitivity" not in vars(result)


def test_a_missing_random_slope_takes_away_a_conclusion():
    data = study()
    own_slope = np.where(data.subject.str[1:].astype(int) % 2, 3.0, -3.0)
    fit = lr.fit("y ~ time + (1 | subject)", data.assign(y=data.y + (0.6 + own_slope) * data.time))
    found = with_outliers(fit, np.arange(0))
    assert sensitivity.conclusion(found._record).startswith(
        "Yes. With robust errors, time no longer differs from zero (p = "
    )


def test_coefficients_keep_their_meaning_without_the_outliers():
    data = study()
    data["batch"] = np.where(data.index == 0, "a", data.phase.map({"a": "b", "b": "c", "c": "d"}))
    fit = lr.fit("y ~ scale(x) + batch + (1 | subject)", data)
    rows = [0, *data.x.nlargest(5).index]
    found = with_outliers(fit, np.array(rows))
    without = found.table.loc["without_outliers"]
    slope = lr.fit("y ~ x + batch + (1 | subject)", data.drop(rows)).fixed_effects.estimate["x"]
    assert without.estimate["scale(x)"] == pytest.approx(slope * data.x.std())
    assert without.estimate.isna().tolist() == [False, True, True, True]
    assert "Not compared" in found.summary()


def test_it_says_why_there_are_no_robust_errors():
    fit = lr.fit("y ~ x + (1 | subject) + (1 | rater)", study())
    nothing, trimmed = (with_outliers(fit, np.arange(count)) for count in (0, 2))
    assert "cannot be told" in nothing.summary() and "rater is crossed" in nothing.skipped["robust"]
    assert list(trimmed.table.index) == [("model", "x"), ("without_outliers", "x")]
    assert (nothing.answer, trimmed.answer) == ("unknown", "holds")
    empty = with_outliers(lr.fit("y ~ 0 + (1 | subject)", study()), np.arange(1))
    assert "no fixed effects" in empty.summary() and empty.to_dict()["intervals"] == []


def test_many_coefficients_take_few_lines():
    data = study(subjects=80)
    data["variety"] = np.arange(len(data)) % 100
    found = with_outliers(lr.fit("y ~ factor(variety) + x + (1 | subject)", data), np.arange(3))
    assert len(found.table) == 300 and len(found.summary().splitlines()) < 18
    sides = np.sign(found.table.lower) + np.sign(found.table.upper)
    changed = {term for term, own in sides.groupby("term") if own.nunique() > 1} - {"Intercept"}
    shown = set(sensitivity.shown_terms(found._record))
    assert changed and not found.changed, "single levels cross the line, but the factor as a whole does not"
    assert len(shown) == 2


def test_the_fit_command_prints_and_records_its_tables(capsys, orthodont):
    formula = "distance ~ Sex * factor(age) + (1 | Subject)"
    arguments = ["fit", "orthodont", formula, "--anova", "--means", "Sex | age", "--means", "Sex", "--robust"]
    fit = lr.fit(formula, orthodont)
    assert main([*arguments, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    for rows, table in (
        (record["fixed_effects"], fit.coefficients()),
        (record["robust"]["fixed_effects"], fit.coefficients(robust=True)),
        (record["anova"], fit.anova(robust=True)),
        (record["means"][0]["differences"], fit.differences("Sex", by="age", robust=True)),
    ):
        assert_allclose(pd.DataFrame(rows).p_value, table.p_value)
    assert record["means"][0]["means"][1]["levels"] == {"age": 8, "Sex": "Male"}
    assert main([*arguments, "--influence", "Subject"]) == 0
    printed = capsys.readouterr().out
    assert "Means of distance, averaged over age (95% intervals, robust by Subject)" in printed
    assert f"{fit.coefficients(robust=True).lower.iloc[1]:.5g}" in printed
    assert "Change in each coefficient" in printed
