import dataclasses
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import lmmresid as lr
from lmmresid.api.diagnosing import explanation_of, wrap_diagnosis
from lmmresid.report.html import diagnosis_page
from lmmresid.wording import sentences
from lmmresid.wording.calls import Shell, python_script

MODEL = "distance ~ age + (1 | Subject)"


class Page(HTMLParser):
    """The elements of a page, and the text that a reader sees in its body."""

    def __init__(self, source):
        super().__init__()
        self.elements, self._parts, self._hidden = [], [], False
        self.feed(source)
        self.text = " ".join(" ".join(self._parts).split())
        self.spots = [attributes["title"] for tag, attributes in self.elements if tag == "i"]

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        self._hidden = tag in ("style", "script", "title")

    def handle_endtag(self, tag):
        self._hidden = False

    def handle_data(self, data):
        if not self._hidden:
            self._parts.append(data)


def quick(fit, **options):
    return lr.diagnose(fit, **{"n_sim": 199, "checks": "conditional_interval", "rng": 1} | options)


@pytest.fixture(scope="module")
def page(orthodont_result):
    return Page(orthodont_result.to_html())


def test_the_verdict_comes_first_and_every_check_is_explained(page, orthodont_result):
    assert page.text.startswith(sentences.verdict(orthodont_result._record))
    assert sum(tag == "img" for tag, _ in page.elements) == len(orthodont_result.checks) + 3
    assert orthodont_result._record.profiles.reading in page.text
    for check in orthodont_result.checks.values():
        assert check._record.panel.reading in page.text
        assert check.finding[1:] in page.text
        is_a_fault = not check.passed and check._record not in orthodont_result._record.excused()
        assert (check._record.panel.meaning in page.text) == is_a_fault
    assert "synthetic" not in page.text


def test_the_answer_and_the_cause_come_before_the_advice_and_the_checks(page):
    order = ["Does it matter?", "Likely cause", "Each point is a row. If", "What to try", "At a glance"]
    assert sorted(order, key=page.text.index) == order
    assert [given["alt"] for tag, given in page.elements if tag == "img"][1].startswith("Outliers")


def test_outliers_estimates_and_the_recipe_are_given(page, orthodont_result):
    assert "M09.3 M09 Male 12 31 " in page.text
    assert f"{orthodont_result.fit.fixed_effects['estimate'].iloc[0]:.5g}" in page.text
    assert f"{orthodont_result.fit.sigma:.5g}" in page.text
    assert all(
        part in page.text for part in ["seed 1.", f"lmmresid {lr.__version__}", "rng=1)", ".downweight(["]
    )
    assert "--downweight" not in page.text


def test_every_row_of_a_small_study_can_be_hovered(page, orthodont):
    named = {tuple(spot.split("\n")[:2]) for spot in page.spots if spot.startswith("Row ")}
    assert named == {(f"Row {row}", f"Subject: {subject}") for row, subject in orthodont["Subject"].items()}


def test_the_page_refers_to_nothing_outside_itself(page):
    links = [value for _, given in page.elements for name, value in given.items() if name in ("src", "href")]
    assert links
    assert all(link.startswith(("data:", "#")) for link in links)


def test_a_command_turns_remedies_into_flags(orthodont, tmp_path):
    result, path = quick(lr.fit(MODEL, orthodont)), tmp_path / "report.html"
    command = 'lmmresid check d\udce4ta.csv "y ~ x" --seed 1'
    source = diagnosis_page(
        explanation_of(result), command=command, shell=Shell("data.csv"), detected="semicolons, decimal comma"
    )
    assert result.to_html(path) == path.read_text(encoding="utf-8")
    source.encode()  # a name that is no valid text must not stop the page from being written
    text = Page(source).text
    assert all(
        part in text
        for part in ["--downweight M09.3", 'ta.csv "y ~ x" --seed 1', "semicolons, decimal comma"]
    )
    assert "lr.fit" not in text
    assert "import lmmresid" not in text


def test_left_out_rows_notes_skipped_checks_and_synthetic_data_are_named(orthodont):
    orthodont.loc[["F01.1", "F02.2"], "distance"] = np.nan
    orthodont.attrs["synthetic"] = True
    fit = lr.fit(MODEL, orthodont).drop(["M09.3", "M13.1", "M09.2"])
    result = quick(fit, checks=["conditional_interval", "random_lines"], rng=np.random.default_rng(1))
    text = Page(result.to_html()).text
    assert text.startswith("PASS")
    expected = ["missing distance 2 F01.1, F02.2", "dropped 3 M09.2, M09.3, M13.1", "synthetic data"]
    expected += [*fit.notes, result.skipped["random_lines"], "not from a seed", "None: every studentized"]
    assert [part for part in expected if part not in text] == []


def test_the_users_text_is_never_markup(orthodont):
    text = "\"'></i></script><u>&amp;{{ 1 }}"
    data = orthodont.rename(columns={"Subject": "<u>id"}, index=lambda label: label + text)
    data["<u>id"] = data["<u>id"].astype(str) + text
    data.iloc[0, 0] = np.nan
    fit = lr.fit("distance ~ age + (1 | `<u>id`)", data.rename_axis("<u>label"))
    result = quick(fit, checks=["conditional_interval", "group_spread"])
    for source in (diagnosis_page(explanation_of(result), command=text, detected=text), result._repr_html_()):
        page = Page(source)
        tags = [tag for tag, _ in page.elements]
        assert "u" not in tags
        assert tags.count("script") == 1
        assert f"M09.3{text} M09{text}" in page.text
        assert any(spot.startswith(f"<u>label M09.3{text}\n<u>id: M09{text}") for spot in page.spots)


def test_hovering_follows_rows_through_shuffling_and_gaps(orthodont):
    data = orthodont.sample(frac=1, random_state=1)
    data.iloc[::9, 0] = np.nan
    fit = lr.fit(MODEL, data)
    residuals, spots = fit.residuals(scale="studentized"), Page(quick(fit).to_html()).spots
    assert len(spots) == fit.n_obs
    for spot in spots:
        row, subject, value = (
            line.removesuffix(" (outside the band)").split()[-1] for line in spot.split("\n")
        )
        assert subject == data.loc[row, "Subject"]
        assert float(value) == pytest.approx(residuals[row], rel=0.01)


def skew(residuals):
    return (residuals**3).mean()


@pytest.mark.parametrize(
    ("index", "remedy"),
    [
        (None, lambda fit: fit.downweight(["M09.3"], levels={"Subject": ["M10"]}).drop(["M13.1"])),
        (None, lambda fit: fit.as_fixed()),
        (pd.date_range("2020", periods=108), lambda fit: fit.drop(fit._record.data.index[[34]])),
        ([*"aa", *map(str, range(106))], lambda fit: fit.drop(["32"])),
    ],
)
def test_the_recipe_gives_the_same_result(orthodont, index, remedy):
    data = orthodont if index is None else orthodont.set_axis(index)
    fit = remedy(lr.fit(MODEL, data, variance="ident(Sex)", method="ml"))
    checks = ["conditional_qq", "autocorrelation", skew]
    result = quick(fit, n_sim=39, alpha=0.1, checks=checks, time="age | Subject", rng=None)
    scope = {"data": data, "skew": skew}
    exec(python_script(result._record), scope)
    assert scope["fit"].loglik == fit.loglik
    assert list(scope["result"].checks) == list(result.checks)
    for name, check in result.checks.items():
        assert np.array_equal(scope["result"].checks[name].upper, check.upper)


def test_the_notebook_view_is_a_fragment_without_ids(orthodont):
    page = Page(quick(lr.fit(MODEL, orthodont))._repr_html_())
    assert page.elements[0][0] == "div"
    assert page.text.startswith("FAIL")
    assert not any("id" in attributes for _, attributes in page.elements)


@pytest.mark.long
def test_a_large_and_untidy_study_stays_under_five_megabytes():
    rng, n = np.random.default_rng(1), 100_000
    level, x = rng.integers(0, 10_000, n), rng.normal(size=n)
    errors = rng.normal(size=n) * np.where(rng.random(n) < 0.03, 40, 1)
    data = pd.DataFrame(
        {
            "y": x + 3 * rng.normal(size=10_000)[level] + errors,
            "x": x,
            "g": [f"{'<&é>' * 20}{one}" for one in level],
        },
        index=[f"{'sample & ' * 10}{row}" for row in range(n)],
    )
    data.iloc[::5, 0] = np.nan
    result = lr.diagnose(lr.fit("y ~ x + (1 | g)", data), n_sim=19, rng=1)
    checks = result._record.checks
    doubled = checks | {f"{name} again": check for name, check in checks.items()}
    source = wrap_diagnosis(dataclasses.replace(result._record, checks=doubled), result.fit).to_html()
    assert len(result.outliers) > 500
    assert len(source.encode()) < 5_000_000
    page = Page(source)
    assert f"And {len(result.outliers) - 100:,} more" in page.text
    assert "20,000 too many to list" in page.text
    assert any(spot.split("\n")[0].endswith(result.outliers.index[0][-12:]) for spot in page.spots)
