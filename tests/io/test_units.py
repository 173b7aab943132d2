"""Percent and currency signs, other units, and the advice for text among numbers."""

import pandas as pd
import pytest

from lmmresid.errors import DataWarning, LmmresidError
from lmmresid.io import as_numbers, as_predictor

pytestmark = pytest.mark.filterwarnings("error")


def column(values):
    return pd.DataFrame({"y": values})


@pytest.mark.parametrize(
    ("values", "sign"),
    [
        (["1210.5%", "-2%", "0"], "%"),
        (["1.210,5 %", "−2,0 %", "0 %"], "%"),
        (["$1,210.50", "-$2.00", "$0.00"], "$"),
        (["£1210.50", "(£2.00)", "£0"], "£"),
        (["1 210,50 €", "-2,00 €", "0,00 €"], "€"),
        (["CHF 1'210.50", "CHF -2.00", "CHF 0.00"], "CHF"),
    ],
)
def test_percent_and_currency_are_the_numbers_as_written(read, values, sign):
    text = column(values).assign(g="a").to_csv(index=False, sep=";")
    frame = read(text)
    assert frame["y"].tolist() == as_numbers(column(values), "y").tolist() == [1210.5, -2, 0]
    assert f"y in {sign}" in frame.attrs["detected"]
    assert read(text, text="y")["y"].tolist() == values


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["10%", "0.2", "30%"], "'0.2' lacks the '%'"),
        (["$1", "€2", "$3"], "'€2' lacks the '\\$'"),
        ([0.1, "20%", 0.3], "'20%' is not a number"),
        (["1 mg", "2 mg", "3 mg"], "without their unit"),
        (["low", "high", "missing"], "Nor is any other value"),
        (["ND", "ND", "<1"], "Nor is any other value"),
        (["1", "2", "control"], "'control' is not a number"),
        (["1.5", "2..5", "3"], "'2..5' is not a number"),
        (["2024-01-01", "baseline", "2024-02-01"], "'baseline' is not a date"),
    ],
)
def test_no_level_or_column_is_offered_as_missing(values, message):
    with pytest.raises(LmmresidError, match=message) as refusal:
        as_numbers(column(values), "y")
    assert "--missing" not in str(refusal.value)


@pytest.mark.parametrize("gap", ["n.m.", "QNS", "#DIV/0!", "--", "lost"])
@pytest.mark.parametrize("form", ["{}", "{}%", "0{}:00"])
def test_the_offer_of_missing_works(read, gap, form):
    text = f"g,y\na,{form.format(6)}\nb,{gap}\nc,{form.format(9)}\n"
    with pytest.raises(LmmresidError, match=rf'row 3.*missing="{gap}" / --missing'):
        as_numbers(read(text), "y")
    assert as_numbers(read(text, missing=gap), "y").dropna().tolist() in ([6, 9], [0.25, 0.375])


@pytest.mark.parametrize("values", [["1mg", "2mg"], ["30min", "2h"], ["5µg/L", "0.5mg/L"], ["20°C", "37°C"]])
def test_quantities_are_a_factor_with_a_warning(values):
    with pytest.warns(DataWarning, match="looks like numbers"):
        assert as_predictor(column(values), "y").tolist() == values


@pytest.mark.parametrize("values", [["1A", "2B"], ["1st", "2nd"], ["PT1S", "PT2S"], ["control", "5mg"]])
def test_codes_are_a_factor_in_silence(values):
    assert as_predictor(column(values), "y").tolist() == values
