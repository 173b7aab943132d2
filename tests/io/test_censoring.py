"""Results beyond a limit, such as <0.05. The data are synthetic."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmresid as lr
from lmmresid.errors import DataWarning, LmmresidError
from lmmresid.io import as_numbers
from lmmresid.io.cells.censoring import is_censored

CENSORED = ["<0.05", "< 0,05", ">100", "≤1e-3", "<0.5 mg/L", "<LOD", "> ULOQ", "BLQ", "BQL", "bdl", "ND"]
CENSORED += ["n.d.", "not detected", "non-detect", "undetectable", "below the limit", "TNTC"]


def table(*texts):
    values = [*texts, "0.31", "0.52", "NA", "0.18", "0.77", "0.46", "0.29", "0.64"]
    return "g,y\n" + "".join(f'{"ab"[at % 2]},"{value}"\n' for at, value in enumerate(values))


def refusal(data):
    with pytest.raises(LmmresidError) as error:
        lr.fit("y ~ g", data)
    return str(error.value)


@pytest.mark.parametrize("text", CENSORED)
def test_the_refusal_counts_them_and_gives_each_choice_with_its_cost(read, text):
    data = read(table(text, text))
    assert data.attrs["lmmresid"]["reading_notes"] == []
    message = refusal(data)
    assert f"2 of 9 results are censored ({text!r})" in message
    assert re.search(r"Tobit.*in their place.*distorts.*Leaving them out \(missing=.*\) biases", message)
    assert "stands for a missing value" not in message
    assert ("means not detected" in message) == (text in ("ND", "n.d."))


@pytest.mark.parametrize(
    "text", ["lost", "--", "#DIV/0!", "<NA>", "<b>1</b>", "not done", "low", "0.05", 1.0]
)
def test_other_values_are_not_censored(text):
    assert not is_censored(text)


@pytest.mark.parametrize(("text", "number"), [("<0.05", 0.025), ("> 100", 100), ("<-2", -2)])
@pytest.mark.parametrize("cells", [str, float])
def test_the_expression_that_is_offered_works(read, text, number, cells):
    data = read(table(text))
    numbers = data.assign(y=data.y.replace(text, str(number)).astype(float))
    if cells is float:  # as from a workbook
        data["y"] = numbers.y.astype(object).mask(data.y == text, text)
    expression = re.search(r"write (as\.numeric.*) in the formula", refusal(data))[1]
    assert_allclose(lr.fit(f"{expression} ~ g", data).fixed_effects, lr.fit("y ~ g", numbers).fixed_effects)


@pytest.mark.parametrize("text", [table("<0.05", "<0.1"), table("BLQ"), "g;y\na;<5\nb;1,5\na;7\nb;8\n"])
def test_no_expression_is_offered_where_it_would_not_serve(read, text):
    assert "write that number in the data" in refusal(read(text))


def test_reading_them_as_missing_is_warned_of_and_reported(read):
    with pytest.warns(DataWarning, match=r"In 'y', 3 of 10 results are censored.*biases the means"):
        data = read(table("<0.05", "BLQ", "<0.05", "lost"), missing=["<0.05", "BLQ", "lost", ">9"])
    assert as_numbers(data, "y").count() == 7
    assert "3 of 10 results are censored" in " ".join(data.attrs["lmmresid"]["reading_notes"])


@pytest.mark.parametrize("form", ["{}", "{}%"])
def test_the_option_that_leaves_them_out_works(read, form):
    text = f"g,y\na,{form.format(6)}\nb,<0.5\nc,{form.format(9)}\n"
    assert 'missing="<0.5"' in refusal(read(text))
    with pytest.warns(DataWarning, match="1 of 3 results is censored"):
        assert as_numbers(read(text, missing="<0.5"), "y").dropna().tolist() == [6, 9]


def test_parquet_is_warned_of_too(read):
    pytest.importorskip("pyarrow")
    content = pd.DataFrame({"y": ["<1", "2", "3", None]}).to_parquet()
    with pytest.warns(DataWarning, match="1 of 3 results is censored"):
        read(content, missing="<1")


def test_labels_and_other_gaps_are_read_in_silence(read):
    data = read("state,y\nND,1\nOhio,lost\nUtah,3\nIowa,4\n", missing=["ND", "lost"])
    assert data.attrs["lmmresid"]["reading_notes"] == []


def test_screen_reports_a_column_that_is_mostly_censored():
    y = np.random.default_rng(1).normal(size=12)
    data = pd.DataFrame({"g": list("ab") * 6, "y": y, "trace": ["<LOD"] * 8 + ["0.3", "0.5", "0.2", "0.9"]})
    assert "8 of 12 results are censored" in lr.screen(". ~ g", data, n_sim=99, rng=1).error["trace"]
