"""The figures and the page. The data are synthetic."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import lmmresid as lr


@pytest.fixture(scope="module")
def study(synthetic_study, evaluate):
    data = synthetic_study(replicates=(0, 2, 3, 3, 3, 3)).replace({"L3": "<b>$x$", "M4": "<i>"})
    data.loc[(data.lab == "<b>$x$") & (data.material == "M2"), "y"] += 40
    return evaluate(data, exclude="L1")


@pytest.mark.parametrize("kind", ["lab", "material"])
def test_the_bars_are_h_and_k_in_their_groups(study, kind):
    figure = study.plot(kind=kind)
    for name, ax in zip("hk", figure.axes, strict=True):
        corners = np.array([path.vertices[1] for path in ax.collections[-1].get_paths()])
        groups = np.array([label.get_text() for label in ax.get_xticklabels()])
        assert_allclose(corners[:, 1], study.cells[name])
        assert groups[np.rint(corners[:, 0]).astype(int)].tolist() == study.cells.reset_index()[kind].tolist()
    assert [text.get_text() for text in figure.axes[0].texts] == ["M2" if kind == "lab" else "<b>$x$"]
    assert "synthetic" in figure.get_suptitle()
    pyplot.close(figure)


def test_the_page_is_whole_and_escapes_the_labels(study, tmp_path):
    page = study.to_html(tmp_path / "study.html")
    assert (tmp_path / "study.html").read_text(encoding="utf-8") == page
    assert page.count('<img src="data:image/') == 5
    for words in (
        "Laboratory &lt;b&gt;$x$ stands out",
        "Before and after",
        "synthetic data",
        "Critical values",
    ):
        assert words in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert study._repr_html_().startswith("<div")


def test_a_study_too_small_to_draw_still_has_a_report(synthetic_study, evaluate):
    study = evaluate(synthetic_study(1, 1))
    assert not study.passed
    assert "could not be checked" in study.to_html()
    with pytest.raises(lr.LmmresidError, match="too few laboratories"):
        study.plot()
