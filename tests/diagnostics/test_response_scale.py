"""The scale of the response, however it is written. The data are synthetic."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmresid as lr
from lmmresid.advice.transformations import transforms
from lmmresid.design import Specification, build_design
from lmmresid.diagnostics.data.rounding import rounding_of

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(20), 8)
Y = np.round(np.exp(3 + 0.3 * RNG.normal(size=20)[GROUP] + 0.2 * RNG.normal(size=160)))
DATA = pd.DataFrame(
    {"g": GROUP, "y": Y, "log(y)": Y, "a `b` (c)": Y, "z": RNG.integers(1, 9, 160), "n": RNG.poisson(3, 160)}
)
# Each with the natural logarithm of its base.
INVERTIBLE = {
    "y": 0,
    "log(y)": 1,
    "log(y, 10)": np.log(10),
    "log(base = 2, y)": np.log(2),
    "np.log10(y)": np.log(10),
    "I(-log10(y))": np.log(10),
    "100 * log(y)": 0.01,
    "log(y / 100)": 1,
    "log(sqrt(y))": 2,
    **dict.fromkeys(["I(y / 100)", "log(y + 0.01)", "log1p(y)", "log(100 - y)", "log(log(y))"], 0),
    **dict.fromkeys(["np.sqrt(y + 3 / 8)", "I(-1 / y)", "y^2", "np.power(y, -0.5)", "(y**0.3 - 1) / 0.3"], 0),
    **dict.fromkeys(["1.05^y", "qlogis(y / 98)", "asin(sqrt(y / 100))", "asinh(y)", "atanh(y / 100)"], 0),
}


def design_of(response, data=DATA):
    return build_design(Specification(f"{response} ~ 1"), data)


def fit_of(response):
    return lr.fit(f"{response} ~ 1 + (1 | g)", DATA)


@pytest.mark.parametrize("response", INVERTIBLE)
def test_inverse_slope_and_base(response):
    design = design_of(response)
    assert design.scale.column == "y"
    assert_allclose(design.scale.recorded(design.y), Y)
    above, below = (design_of(response, DATA.assign(y=Y + shift)).y for shift in (1e-4, -1e-4))
    assert_allclose(np.exp(design.scale.log_slope(Y)), np.abs(above - below) / 2e-4, rtol=1e-6)
    assert design.scale.log_base == pytest.approx(INVERTIBLE[response])


@pytest.mark.parametrize("asked", [1, "auto"])
@pytest.mark.parametrize("response", INVERTIBLE)
def test_replicates_are_whole_numbers_before_the_transformation(response, asked):
    fit = fit_of(response)
    lattice = rounding_of(fit._record.design, fit._record.batch, asked).lattice
    unrounded = design_of(response, DATA.assign(y=Y + np.linspace(-0.45, 0.45, 160))).y
    assert_allclose(lattice.rounded(unrounded[:, None])[:, 0], fit._record.design.y, atol=1e-9)
    above, below = (design_of(response, DATA.assign(y=Y + shift)).y for shift in (0.5, -0.5))
    assert_allclose(lattice.widths(fit._record.design.y[:, None])[:, 0] / np.abs(above - below), 1)


@pytest.mark.parametrize(
    ("response", "near", "kept"), [("log(y)", 0.2, 1), ("qlogis(y / 98)", 97.8, 97), ("1 / y", 0.2, 1)]
)
def test_no_replicate_is_rounded_onto_a_pole(response, near, kept):
    fit = fit_of(response)
    lattice, scale = rounding_of(fit._record.design, fit._record.batch, 1).lattice, fit._record.design.scale
    y = scale.modelled(np.array([[near]]))
    assert_allclose(scale.recorded(lattice.rounded(y)), kept)
    assert np.isfinite(lattice.widths(y)).all()


def test_a_header_is_never_a_transformation():
    plain, logged = design_of("`log(y)`").scale, design_of("log(`a ``b`` (c)`)").scale
    assert (plain.column, plain.is_transformed, plain.log_base) == ("log(y)", False, 0)
    assert (logged.column, logged.written, logged.log_base) == ("a `b` (c)", "`a ``b`` (c)`", 1)


@pytest.mark.parametrize("response", ["y / z", "log(y / z)", "scale(y)", "(y - 20.3)^2", "log(y) - log(z)"])
def test_a_step_is_refused_where_the_records_are_lost(response):
    with pytest.raises(lr.LmmresidError, match="cannot be recovered"):
        lr.diagnose(fit_of(response), n_sim=19, rounding=1)


@pytest.mark.parametrize("response", ["I(y - z)", "log(y + z)", "round(y / z)"])
def test_differences_and_rounded_values_have_steps(response):
    fit = fit_of(response)
    assert rounding_of(fit._record.design, fit._record.batch, 1).step == 1


def test_one_model_has_one_p_value():
    found = [
        lr.diagnose(fit_of(response), n_sim=99, rng=1, rounding=1).p_value
        for response in ("log10(y)", "log(y, 10)", "log(y / 100)", "log(y)")
    ]
    assert len(set(found)) == 1


@pytest.mark.parametrize("response", ["sqrt(n)", "np.sqrt(n)", "log1p(n)", "log(n + 1)", "(n + 0.5)^0.5"])
def test_counts_are_discrete_on_any_scale(response):
    assert "discrete" in " ".join(lr.diagnose(fit_of(response), n_sim=19, checks="shape")._record.notes)


@pytest.mark.parametrize("response", ["log(y)", "log(y, 10)", "np.log2(y / 100)"])
def test_advice_starts_from_the_records(response, monkeypatch):
    """The BIC of y less that of its logarithm is the same in any base and unit."""
    for name in ("_MOST_FITTED", "_HOPELESS"):  # so that no scale is passed over
        monkeypatch.setattr(sys.modules[transforms.__module__], name, np.inf)
    fit, plain = (lr.fit(f"{left} ~ 1", DATA, method="ml") for left in (response, "y"))
    offered = {change.term: change for change in transforms(fit._record, step_given=False, steps_on=None)}
    assert set(offered) == {"sqrt(y)", "I(-1 / y)", "I(y^2)", "y"}
    expected = 160 * np.log(Y.var() / np.log(Y).var()) - 2 * np.log(Y).sum() + np.log(160)
    assert 2 * (fit.loglik - plain.loglik) + offered["y"].charge == pytest.approx(expected)
