import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lmmresid as lr
from lmmresid import classical

# From the course notes, for the powers 1.0, 0.9, ..., -1.0.
PLASMA_SSE = (
    "77.98306 70.35050 63.66932 57.83686 52.76343 48.37072 44.59051 41.36342 38.63791 36.36939 34.51945 "
    "33.05520 31.94867 31.17631 30.71859 30.55961 30.68680 31.09066 31.76453 32.70442 33.90887"
)


def test_the_plasma_table(external):
    result = classical.box_cox(lr.fit("plasma ~ age", external("plasma")), powers=np.arange(10, -11, -1) / 10)
    np.testing.assert_allclose(
        result.profile["sse"], np.array(PLASMA_SSE.split(), dtype=float), atol=5e-6, rtol=0
    )
    assert result.power == pytest.approx(-0.5, abs=0.05)
    assert result.convenient_power == -0.5


def test_power_and_interval_agree_with_r(stackloss, weighted_stackloss):
    """From MASS; with weights from a profile of `lm` fits, which MASS does not match."""
    for fit, expected in (
        (stackloss, (0.2971, -0.1865, 0.7382)),
        (weighted_stackloss, (0.44555, -0.03569, 0.87784)),
    ):
        result = classical.box_cox(fit)
        assert (result.power, *result.interval) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("ml", (-0.9702937, -879.242274, -1.6127334, -0.3258837)),
        ("reml", (-0.9765055, -875.499266, -1.6219793, -0.3289800)),
    ],
)
def test_a_mixed_model_agrees_with_a_profile_of_lmer_fits(sleepstudy, method, expected):
    result = classical.box_cox(sleepstudy, method=method)
    assert (result.power, result.loglik, *result.interval) == pytest.approx(expected, abs=1e-4)


def test_the_search_goes_beyond_its_first_grid():
    values = np.random.default_rng(0).normal(10, 2.5, size=400) ** 0.25
    result = classical.box_cox(lr.fit("y ~ 1", pd.DataFrame({"y": values})))
    _, power, interval = stats.boxcox(values, alpha=0.05)
    assert power > 3
    assert (result.power, *result.interval) == pytest.approx((power, *interval), abs=1e-4)


def test_the_response_is_transformed_as_written_and_in_any_unit():
    data = lr.load_dataset("stackloss")
    written = classical.box_cox(lr.fit("log(loss) ~ air", data))
    column = classical.box_cox(lr.fit("z ~ air", data.assign(z=1e-9 * np.log(data["loss"]))))
    assert (written.response, written.power) == ("log(loss)", pytest.approx(column.power, abs=1e-5))


def test_the_p_value_is_alpha_where_the_interval_ends_at_one(stackloss):
    assert classical.box_cox(stackloss, alpha=classical.box_cox(stackloss).p_value).interval[
        1
    ] == pytest.approx(1, abs=1e-5)


def test_many_fixed_effects_widen_the_interval_and_keep_the_power(flaxseed):
    default, ml = classical.box_cox(flaxseed), classical.box_cox(flaxseed, method="ml")
    assert (default.method, default.power) == ("reml", pytest.approx(ml.power, abs=1e-5))
    assert default.interval[0] < ml.interval[0] < ml.interval[1] < default.interval[1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(loss - 7) ~ air", "zero or negative in row 16"),
        ("loss ~ 0 + air", "intercept"),
        ("loss ~ air + offset(water)", "offset"),
        ("I(loss + 1e4) ~ air", "still rises"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(lr.LmmresidError, match=message):
        classical.box_cox(lr.fit(formula, lr.load_dataset("stackloss")))
