import dataclasses
import io
import itertools
import logging
import os
import subprocess
import sys
import warnings
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.text import Annotation

import lmmresid as lr
from lmmresid.diagnostics.records import Points
from lmmresid.plots.canvas import figure_bytes, new_figure
from lmmresid.plots.diagnosis import plot_check, plot_diagnosis
from lmmresid.plots.point_labels import label_points
from lmmresid.wording import sentences


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def other_kinds(orthodont_fit):
    checks = ["random_lines", "autocorrelation", lambda residuals: residuals.max()]
    return lr.diagnose(orthodont_fit, n_sim=199, checks=checks, time="age", rng=1)


def drawn(check):
    figure, (ax,) = new_figure(1, managed=False)
    plot_check(check._record if isinstance(check, lr.Check) else check, ax)
    figure.draw_without_rendering()
    return ax


def marks(ax, shape):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == shape])


def labels(ax):
    return [text for text in ax.texts if isinstance(text, Annotation) and text.get_visible()]


def with_points(check, points, panel=None, **arrays):
    return dataclasses.replace(
        check._record, panel=dataclasses.replace(check._record.panel, points=points, **panel or {}), **arrays
    )


def assert_labels_are_clear(ax):
    boxes = [text.get_window_extent() for text in labels(ax)]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.get_points())


def test_the_figure_states_the_verdict_the_model_and_each_result(orthodont_result):
    figure = orthodont_result.plot()
    assert figure.number in plt.get_fignums()
    assert figure.get_suptitle() == sentences.verdict(orthodont_result._record)
    assert any(orthodont_result.fit.formula in text.get_text() for text in figure.texts)
    assert not any("synthetic" in text.get_text() for text in figure.texts)
    figure.draw_without_rendering()
    for ax, check in zip(figure.axes[:-1], orthodont_result.checks.values(), strict=True):
        status = "passes" if check.passed else "fails"
        assert ax.get_title() == f"{check.title}\n{status}, {sentences.p_text(check.p_value)}"
        assert_labels_are_clear(ax)


def test_outliers_have_their_own_shape_and_their_names(orthodont_result):
    ax = drawn(orthodont_result.checks["conditional_interval"])
    named = {text.get_text(): text.xy[1] for text in labels(ax)}
    assert named == pytest.approx(orthodont_result.outliers["studentized"].to_dict())
    assert sorted(marks(ax, "D")[:, 1]) == pytest.approx(sorted(named.values()))
    assert len(marks(ax, "o")) == 106


def test_the_last_panel_has_each_subjects_residuals_over_time(orthodont_result):
    ax = orthodont_result.plot().axes[-1]
    assert ax.get_title().startswith("Residual profiles")
    lines = sorted(line.tolist() for lines in ax.collections for line in lines.get_segments())
    residuals = orthodont_result.fit.residuals(scale="studentized").to_numpy().reshape(27, 4)
    assert lines == sorted(np.column_stack([[8, 10, 12, 14], one]).tolist() for one in residuals)
    assert {"M09", "M13"} < {text.get_text() for text in labels(ax)}


def test_candidates_are_named_and_those_outside_marked(orthodont_result):
    check = orthodont_result.checks["unequal_variance"]
    ax = drawn(check)
    assert [text.get_text() for text in ax.texts] == ["ident(Sex)", "exp(age)", "ident(age)"]
    assert marks(ax, "D").tolist() == [[check.observed[0], 0]]


def test_a_trend_marks_its_line_and_not_the_rows(orthodont_fit):
    check = lr.diagnose(orthodont_fit, rng=1, checks="variance_trend[absolute]").checks["variance_trend"]
    ax = drawn(check)
    beyond = (check.observed < check.lower) | (check.observed > check.upper)
    assert beyond.any()
    # Where the line only grazes its band, it is not marked.
    marked, distance = (
        marks(ax, "D")[:, 1],
        np.fmax(check.lower - check.observed, check.observed - check.upper),
    )
    assert {check.observed[distance.argmax()]} <= set(marked) < set(check.observed[beyond])
    assert not labels(ax)


def test_a_band_too_thin_to_see_is_magnified(orthodont_result):
    check = orthodont_result.checks["linearity"]
    assert not drawn(check).child_axes
    thin = dataclasses.replace(
        check._record, observed=check.observed / 100, lower=check.lower / 100, upper=check.upper / 100
    )
    (strip,) = drawn(thin).child_axes
    low, high = strip.get_ylim()
    assert -0.02 < low < thin.lower.min() < thin.upper.max() < high < 0.02


def test_infinite_bounds_leave_every_kind_of_panel_in_view(orthodont_result, other_kinds):
    checks = {check._record.panel.kind: check for check in orthodont_result.checks.values()}
    assert len({*checks, *(check._record.panel.kind for check in other_kinds.checks.values())}) == 7
    for check in [*checks.values(), *other_kinds.checks.values()]:
        with warnings.catch_warnings(action="error"):
            ax = drawn(dataclasses.replace(check._record, upper=check.upper + np.inf))
        low, high = ax.get_xlim() if check._record.panel.kind == "candidates" else ax.get_ylim()
        assert low < check._record.panel.points.y.min() <= check._record.panel.points.y.max() < high < 100
        assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines)


@pytest.mark.parametrize(("dpi", "size"), [(60, (3.7, 3.3)), (300, (3.7, 3.3)), (100, (2.4, 2.4))])
@pytest.mark.parametrize("centre", [0.02, 0.5, 0.98])
def test_crowded_labels_stay_clear_at_any_dpi_and_size(dpi, size, centre):
    figure, (ax,) = new_figure(1, managed=False)
    x, y = np.random.default_rng(1).normal(centre, 0.005, (2, 30))
    ax.set(xlim=(0, 1), ylim=(0, 1))
    label_points(ax, x, y, [f"sample {index}" for index in range(30)])
    figure.draw_without_rendering()
    figure.set_size_inches(size)
    figure.savefig(io.BytesIO(), dpi=dpi)
    figure.set_dpi(dpi)
    assert 3 <= len(labels(ax)) <= 8
    assert labels(ax)[0].get_text() == "sample 0"
    assert_labels_are_clear(ax)


def test_a_million_rows_are_thinned_but_no_outlier(orthodont_result):
    x, y = np.random.default_rng(2).normal(size=(2, 1_000_000))
    outside = np.abs(y) > 3
    points = Points(x, y, list(range(len(x))), outside)
    check = with_points(
        orthodont_result.checks["conditional_interval"], points, observed=y, lower=-3.0, upper=3.0
    )
    ax = drawn(check)
    assert np.array_equal(marks(ax, "D")[:, 1], y[outside])
    assert len(marks(ax, "o")) < 100_000
    assert str(np.abs(y).argmax()) in [text.get_text() for text in labels(ax)]
    assert len(figure_bytes(ax.figure, "svg")) < 500_000


def test_thousands_of_levels_keep_their_own_bounds(orthodont_result):
    upper = np.random.default_rng(3).uniform(1.5, 3, 5000)
    x, y = np.arange(5000.0), np.where(np.arange(5000) == 77, upper + 0.1, 1)
    points = Points(x, y, [f"L{index}" for index in range(5000)], y > upper)
    arrays = {"observed": y, "expected": np.ones(5000), "lower": np.zeros(5000), "upper": upper}
    ax = drawn(with_points(orthodont_result.checks["group_spread[Subject]"], points, {"band_x": x}, **arrays))
    (label,) = labels(ax)
    assert label.get_text() == "L77"
    assert np.interp(label.xy[0], *ax.lines[1].get_data()) == pytest.approx(upper[77], abs=0.01)
    assert ax.get_xlabel() == "Subject (5,000 levels)"


def test_of_thousands_of_lines_the_stray_one_is_drawn_and_named(other_kinds):
    check = other_kinds.checks["random_lines[Subject]"]
    y = np.random.default_rng(4).uniform(-0.9, 0.9, (5000, 1)) * np.minimum(check.upper, -check.lower)
    y[4321] = check.upper + 1
    points = Points(check._record.panel.band_x, y, list(range(5000)), np.arange(5000) == 4321)
    ax = drawn(with_points(check, points, observed=y))
    inside, outside = (lines.get_segments() for lines in ax.collections[1:])
    assert len(inside) < 500
    assert outside[0][:, 1] == pytest.approx(y[4321])
    assert [text.get_text() for text in labels(ax)] == ["4321"]


def test_the_users_text_is_drawn_as_it_is_and_without_warnings(orthodont, caplog):
    name = r"$\bad{$ 東京"
    data = orthodont.rename(columns={"Subject": name}, index={"M09.3": "$x^$ 😀\0"})
    data["Sex"] = data["Sex"].map({"Male": "$_$", "Female": "女"})
    data.attrs["synthetic"] = True
    fit = lr.fit(f"distance ~ Sex + age + (1 | `{name}`)", data)
    checks = ["conditional_interval", "group_spread", "group_spread[Sex]"]
    result = lr.diagnose(fit, n_sim=199, checks=checks, rng=1)
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.WARNING):
        figure = plot_diagnosis(result._record, managed=False)
        figure.savefig(io.BytesIO())
        assert figure_bytes(figure, "pdf").startswith(b"%PDF")
        svg = figure_bytes(figure, "svg", live_text=True)
    assert not caplog.records
    text = "".join(ElementTree.fromstring(svg).itertext())
    assert all(part in text for part in ["$x^$", r"Spread by $\bad{$", "$_$", "synthetic data"])


@pytest.mark.parametrize("count", [1, 2, 4, 7, 20])
def test_the_grid_holds_its_panels_and_a_long_title(count):
    figure, axes = new_figure(count, "A title that goes on and on. " * 12, managed=False)
    assert axes == figure.axes
    assert len(axes) == count
    boxes = [figure.texts[0].get_window_extent(), *(ax.bbox for ax in axes)]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())


@pytest.mark.parametrize(("format", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_files_are_the_same_each_time_and_settings_are_untouched(orthodont_result, format, start):
    before = dict.copy(mpl.rcParams)
    first, second = (
        figure_bytes(drawn(orthodont_result.checks["conditional_qq"]).figure, format) for _ in range(2)
    )
    assert first.startswith(start)
    assert first == second
    assert dict.copy(mpl.rcParams) == before


def test_an_unknown_format_is_named():
    with pytest.raises(lr.LmmresidError, match=r"'gif'.*png, svg, pdf"):
        figure_bytes(new_figure(1, managed=False)[0], "gif")


def test_a_check_draws_on_the_axes_that_it_is_given(orthodont_result):
    _, (left, right) = plt.subplots(1, 2, layout="constrained")
    assert orthodont_result.checks["conditional_qq"].plot(ax=right) is right
    right.figure.draw_without_rendering()
    assert not left.lines
    assert "M09.3" in [text.get_text() for text in labels(right)]
    assert_labels_are_clear(right)


SMALL_RESULT = """
import lmmresid as lr
fit = lr.fit("distance ~ age + (1 | Subject)", lr.load_dataset("orthodont"))
result = lr.diagnose(fit, n_sim=99, checks="conditional_qq", rng=1)
"""


def test_matplotlib_and_pyplot_load_only_when_needed_and_need_no_display():
    script = f"""{SMALL_RESULT}
import sys
print("matplotlib" in sys.modules)
from lmmresid.plots.canvas import figure_bytes
from lmmresid.plots.diagnosis import plot_diagnosis
figure_bytes(plot_diagnosis(result._record, managed=False), "png")
result.to_html()
print("matplotlib.pyplot" in sys.modules)
print(result.plot().number)
"""
    hidden = ("MPLBACKEND", "DISPLAY", "WAYLAND_DISPLAY")
    env = {name: value for name, value in os.environ.items() if name not in hidden}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["False", "False", "1"]


@pytest.mark.long
def test_a_notebook_shows_each_figure_once(monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [
        SMALL_RESULT,
        "result.plot()",
        "figure = result.plot()",
        "result.checks['conditional_qq'].plot()",
        "result",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.execute(notebook, timeout=120)
    shown = [[kind for output in cell.outputs for kind in output.get("data", {})] for cell in notebook.cells]
    assert [kinds.count("image/png") for kinds in shown] == [0, 1, 1, 1, 0]
    assert "text/html" in shown[-1]
