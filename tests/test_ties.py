"""Values that are equal in theory keep their order, whatever a processor's rounding does to them."""

import numpy as np
import pytest

from lmmresid.core.ties import ascending


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_rounding_error_does_not_order_ties(unit):
    values = unit * np.array([0.1 + 0.2, 0.3, 1e-17, -1e-17, 0.300001, np.inf, -1])
    assert ascending(values).tolist() == [6, 2, 3, 0, 1, 4, 5]


def test_no_values_and_zeros_have_an_order():
    assert ascending(np.empty(0)).tolist() == []
    assert ascending(np.zeros(2)).tolist() == [0, 1]
