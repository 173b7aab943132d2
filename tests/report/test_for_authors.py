"""What a trial statistician and an author take away. The trial is synthetic."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import lmmresid as lr
from lmmresid.cli import main
from lmmresid.report.text.layout import WIDTH, wrapped
from lmmresid.wording import formats

WEEKS = ["Week 2", "Week 4", "Week 12", "Week 24"]
MEAN = "y ~ arm * visit"
QUICK = {"n_sim": 199, "rng": 1}


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    subject, at = np.divmod(np.arange(240), 4)
    arm = np.array(["active", "placebo"])[subject % 2]
    noise = rng.normal(0, 0.2, 60)[subject] + rng.normal(0, 0.1, 240) * (1 + at / 3)
    y = np.exp(3 + 0.1 * at * (arm == "active") + noise)
    y[rng.choice(240, 40, replace=False)] = np.nan
    return pd.DataFrame({"id": subject, "arm": arm, "visit": np.array(WEEKS)[at], "y": y})


def rows_of_first_table(page):
    table = re.search(r"<table.*?</table>", page, re.DOTALL)[0]
    return [
        re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall(r"<tr.*?</tr>", table, re.DOTALL)
    ]


def test_the_term_of_mmrm_is_the_full_covariance(trial):
    spelled_out = lr.fit(MEAN, trial, correlation="us(visit | id)", variance="ident(visit)")
    fit = lr.fit(f"{MEAN} + us(visit | id)", trial)
    assert (fit.loglik, fit.n_parameters) == (spelled_out.loglik, 8 + 10)


def test_with_several_rows_for_a_visit_it_stays_a_random_term():
    data = lr.load_dataset("machines")
    fit = lr.fit("score ~ Machine + us(Machine | Worker)", data)
    assert fit.loglik == pytest.approx(lr.fit("score ~ Machine + (Machine | Worker)", data).loglik)


def test_free_correlations_with_one_variance_get_a_warning(trial):
    with pytest.warns(lr.DataWarning, match=r'add variance="ident\(visit\)"'):
        fit = lr.fit(MEAN, trial, correlation="us(visit | id)")
    assert fit.n_parameters == 8 + 7


# The number of covariance parameters of each of mmrm's structures, for four visits.
@pytest.mark.parametrize(
    ("term", "count"),
    [
        ("toep(visit | id)", 4),
        ("toeph(visit | id)", 7),
        ("ad(visit | id)", 4),
        ("adh(visit | id)", 7),
        ("ar1(visit | id)", 2),
        ("ar1h(visit | id)", 5),
        ("csh(visit | id)", 5),
        ("us(visit | arm / id)", 20),
    ],
)
def test_the_other_terms_of_mmrm_get_a_spelling_that_fits(trial, term, count):
    with pytest.raises(lr.LmmresidError, match="leave that term out") as error:
        lr.fit(f"{MEAN} + {term}", trial)
    options = dict(re.findall(r'(\w+)="(.*?)"', str(error.value)))
    assert lr.fit(MEAN, trial, **options).n_parameters == 8 + count


def test_differences_follow_relevel_and_the_order_of_the_visits(trial):
    plain = lr.fit(f"{MEAN} + (1 | id)", trial).differences("arm", by="visit")
    turned = lr.fit("y ~ relevel(arm, 'placebo') * visit + (1 | id)", trial).differences("arm", by="visit")
    assert plain.index.tolist() == [(week, "active - placebo") for week in WEEKS]
    assert turned.index.tolist() == [(week, "placebo - active") for week in WEEKS]
    assert turned.estimate.tolist() == pytest.approx((-plain.estimate).tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "control"}, "level of arm"),
        ({"at": {"age": 60}}, "predictor among the fixed effects"),
        ({"at": {"visit": "Week 3"}}, "level of visit"),
        ({"at": {"arm": "active"}}, "only once"),
        ({"at": ["visit"]}, "at maps columns"),
        ({"scale": "log"}, "scale"),
    ],
)
def test_wrong_choices_are_named(trial, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.fit(f"{MEAN} + (1 | id)", trial).differences("arm", **options)


def test_the_trial_page_has_the_counts_and_the_geometric_means_of_each_cell(trial):
    # Without random effects, the means of the model are those of the cells.
    result = lr.diagnose(
        lr.fit("log(y) ~ arm * visit", trial), focus="arm | visit", reference="placebo", **QUICK
    )
    page = result.to_html()
    heading, *rows = rows_of_first_table(page)
    assert heading[5] == "Ratio to placebo" and [row[0] for row in rows[::2]] == WEEKS
    cells = np.log(trial.y).groupby([trial.visit, trial.arm]).agg(["count", "mean"]).loc[WEEKS]
    assert [int(row[2]) for row in rows] == cells["count"].tolist()
    assert [float(row[3]) for row in rows] == pytest.approx(np.exp(cells["mean"]).tolist(), abs=0.05)
    ratios = np.exp(cells["mean"].iloc[::2].to_numpy() - cells["mean"].iloc[1::2].to_numpy())
    assert [float(row[5]) for row in rows[::2]] == pytest.approx(ratios, abs=0.005)
    assert "Tukey" not in page and "too many to list" in page


def test_numbered_visits_in_the_term_of_mmrm_get_a_warning(orthodont):
    with pytest.warns(lr.DataWarning, match=r"random intercept and slope.*write factor\(age\)"):
        lr.fit("distance ~ factor(age) + us(age | Subject)", orthodont)


def test_changes_from_a_visit_are_in_the_order_of_time(trial):
    found = lr.fit(MEAN, trial).differences("visit", reference="Week 2")
    assert found.index.tolist() == [f"{week} - Week 2" for week in WEEKS[1:]]


def test_slopes_at_several_values_are_labelled_by_those_alone(orthodont):
    found = lr.fit("distance ~ age + I(age^2)", orthodont).slopes("age", at={"age": [8, 14]})
    curve = np.polyder(np.polyfit(orthodont.age, orthodont.distance, 2))
    assert found.estimate.to_dict() == pytest.approx({age: np.polyval(curve, age) for age in (8, 14)})


def three_arms(n_visits):
    """A synthetic trial with one row for each patient, in which arm b is absent at the last visit."""
    visit, arm = np.divmod(np.arange(n_visits * 30) // 10, 3)
    y = np.exp(np.random.default_rng(0).normal(arm / 2, 0.2))
    data = pd.DataFrame({"visit": visit + 1, "arm": np.array(list("abc"))[arm], "y": y})
    return data[(data.arm != "b") | (data.visit < n_visits)]


def diagnosed(response, data):
    with pytest.warns(lr.DataWarning, match="aliased"):
        fit = lr.fit(f"{response} ~ arm * factor(visit)", data)
    return lr.diagnose(fit, focus=["arm | visit"], checks="conditional_qq", n_sim=19, rng=1)


@pytest.mark.long
def test_the_paragraph_has_every_comparison_and_gives_logarithms_as_ratios():
    data = three_arms(5)
    text = diagnosed("log(y)", data).paragraph()
    means = np.log(data.y).groupby([data.arm, data.visit]).mean()
    expected = {cell: np.exp(mean - means["a", cell[1]]) for cell, mean in means.drop("a").items()}
    found = re.findall(r"(\w) / a at visit (\d) was (\S+)", text)
    assert {(arm, int(at)): float(ratio) for arm, at, ratio in found} == pytest.approx(expected, abs=0.005)
    assert "ratios of geometric means" in text and "by least squares" in text


@pytest.mark.long
def test_the_paragraph_names_the_scale_and_what_it_leaves_out():
    assert (
        "on the scale of sqrt(y), for 12 of the 15 in focus"
        in diagnosed("sqrt(y)", three_arms(8)).paragraph()
    )


@pytest.mark.parametrize("unit", ["I(age - 11)", "p = 0.0001", "(I(age - 11) | Subject)", "drug - placebo"])
def test_no_line_ends_within_a_term_or_a_p_value(unit):
    for length in range(WIDTH - 30, WIDTH):
        lines = wrapped(f"{'x' * length} {unit} and more").splitlines()
        assert any(unit in line for line in lines) and max(map(len, lines)) <= WIDTH


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([0.89, 0.031, np.nan], ["0.890", "0.031", ""]),
        ([0.2, 0.00034, 1e-9], ["0.2000", "0.0003", "<0.0001"]),
        ([0.0496, 1], ["0.0496", "1.0000"]),
        ([0.04999, 0.3], ["0.04999", "0.3000"]),
    ],
)
def test_the_p_values_of_a_table_have_the_same_decimals_and_show_their_side(values, texts):
    assert formats.p_column(values) == texts


def test_the_command_line_gives_ratios_and_slopes(capsys, orthodont):
    flags = ["--means", "Sex", "--reference", "Male", "--at", "age=14", "--scale", "response"]
    assert main(["fit", "orthodont", "log(distance) ~ Sex * age", *flags, "--slopes", "age | Sex"]) == 0
    output = capsys.readouterr().out
    lines = {sex: np.polyfit(own.age, np.log(own.distance), 1) for sex, own in orthodont.groupby("Sex")}
    ratio = np.exp(np.polyval(lines["Female"] - lines["Male"], 14))
    assert re.search(rf"Female / Male +{ratio:.5g}", output) and "p_tukey" not in output
    assert re.search(rf"Male +{lines['Male'][0]:.5g}", output.split("Slopes of")[1])


@pytest.fixture(scope="module")
def serial():
    formula = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time) + (1 | Mare)"
    return lr.fit(formula, lr.load_dataset("ovary"))


def test_the_figure_for_a_paper_has_the_cause_and_no_verdict(serial, tmp_path):
    figure = lr.diagnose(serial, **QUICK).plot(layout="paper")
    words = [one.get_text() for one in figure.findobj(Text)]
    titles = [one for one in words if re.match(r"\([a-z]\) ", one)]
    assert [title[1] for title in titles] == list("abcd") and figure.get_figwidth() == 7
    assert any("Autocorrelation" in title for title in titles)
    assert not re.search("FAIL|fails|passes", " ".join(words))
    figure.savefig(tmp_path / "figure.svg")
    assert "<image" not in (tmp_path / "figure.svg").read_text(encoding="utf-8")
    pyplot.close(figure)


def test_the_paragraph_has_what_a_reviewer_asks(orthodont_result):
    text = orthodont_result.paragraph()
    for part in (
        "10,000 data sets",
        "seed 1",
        "M09.3, M13.1",
        "were kept",
        "No conclusion changes",
        "1405–1416",
    ):
        assert part in text
    assert text.split(". ")[0].replace("'", "&#39;") in orthodont_result.to_html()


@pytest.mark.long
def test_after_a_search_the_paragraph_has_the_change_and_its_caveat(serial):
    text = lr.improve(serial, progress=False, **QUICK).paragraph()
    assert re.search(
        r"This model failed.*correlate as car1\(Time \| Mare\).*final model passed.*same data", text
    )


def test_a_notebook_shows_only_the_panels_of_the_causes(orthodont_result):
    shown = re.sub(r"<details>.*?</details>", "", orthodont_result._repr_html_(), flags=re.DOTALL)
    assert re.findall(r"<h3>(.*?)</h3>", shown) == ["Outliers"] and "Does it matter?" in shown


def test_the_summary_fits_on_a_screen_without_the_p_value_of_each_check(orthodont_result):
    summary = orthodont_result.summary()
    assert len(summary.splitlines()) <= 30 and summary.count("p = ") == 2
    assert orthodont_result.summary(verbose=True).count("p = ") > len(orthodont_result.checks)
