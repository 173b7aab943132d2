import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import lmmresid as lr
from lmmresid import classical


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.add_subplot()
    figure.draw_without_rendering()


def points(ax, marker="o"):
    return next(line.get_xydata() for line in ax.lines if line.get_marker() == marker)


def test_points_belong_to_their_rows_when_the_design_reorders_them(ax):
    data = lr.load_dataset("sleepstudy").sample(frac=1, random_state=0)
    fit = lr.fit("Reaction ~ Days", data, correlation="ar1(Days | Subject)")
    drawn = points(classical.plot_residuals(fit, against="order", kind="raw", ax=ax))
    np.testing.assert_allclose(drawn[np.argsort(drawn[:, 0]), 1], fit.residuals())
    assert ax.texts[0].get_text() == str(fit.residuals().abs().idxmax())


@pytest.mark.parametrize(
    ("against", "form"), [("fitted", "absolute"), ("leverage", "signed"), ("log(air)", "squared")]
)
def test_the_axes_hold_what_was_asked_for(stackloss, ax, against, form):
    r = stackloss.residuals(scale="studentized")
    x = {
        "fitted": stackloss.fitted(),
        "leverage": stackloss.influence()["leverage"],
        "log(air)": np.log(lr.load_dataset("stackloss")["air"]),
    }
    y = {"absolute": r.abs(), "signed": r, "squared": r**2}
    classical.plot_residuals(stackloss, against=against, form=form, ax=ax)
    np.testing.assert_allclose(points(ax), np.column_stack([x[against], y[form]]))


def test_a_factor_is_drawn_by_level(flaxseed, ax):
    classical.plot_residuals(flaxseed, against="block", ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3", "4"]


def test_the_slope_of_the_second_scatter_plot_is_f(flaxseed, ax):
    classical.plot_residuals(flaxseed, against="nonadditivity", kind="raw", ax=ax)
    run, rise = np.diff(ax.lines[-1].get_xydata(), axis=0)[0]
    assert rise / run == pytest.approx(-0.2123, abs=5e-5)


def test_the_histogram_counts_every_row(orthodont_fit, ax):
    assert sum(bar.get_height() for bar in classical.plot_histogram(orthodont_fit, ax=ax).patches) == 108


def test_the_envelope_marks_and_labels_what_is_outside(stackloss, ax):
    result = classical.envelope(stackloss, repeats=200, rng=0)
    result.plot(ax)
    assert (len(points(ax)), len(points(ax, "D"))) == (20, 1)
    assert [text.get_text() for text in ax.texts] == [str(result.outside[0])]


def test_funop_leaves_out_the_middle_third(flaxseed, ax):
    assert points(classical.funop(flaxseed).plot(ax))[:, 0].tolist() == [*range(1, 9), *range(17, 25)]


def test_the_box_cox_profile_peaks_at_the_power(stackloss, ax):
    curve = classical.box_cox(stackloss).plot(ax).lines[0].get_xydata()
    assert curve[np.argmax(curve[:, 1])] == pytest.approx([0.2971, 0], abs=1e-4)


def test_importing_does_not_load_matplotlib():
    code = "import sys, lmmresid.classical; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
