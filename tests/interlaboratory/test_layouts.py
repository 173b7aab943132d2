"""Each layout of a study gives the figures of its long table. The studies are synthetic, unless external."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from study_layouts import glucose, layouts, metals, synthetic_study, write

import lmmresid as lr
from lmmresid.cli import main

STUDY = synthetic_study()
LAYOUTS = layouts(STUDY)
ONE = STUDY.query("Sample == 'B'")
ACROSS = ONE.pivot_table("y", "Lab", "Rep").add_prefix("Result ").reset_index()
FIGURES = ["n_labs", "n_results", "mean", "s_r", "s_R"]


@pytest.fixture
def run(capsys, tmp_path):
    """The JSON record, or for status 2 None, and standard error. A frame or rows are written to a file."""

    def of(source, *flags, status=0, suffix="csv"):
        if isinstance(source, pd.DataFrame):
            source = [list(source), *source.astype(object).to_numpy().tolist()]
        if not isinstance(source, str):
            source = write(tmp_path / f"a.{suffix}", source if isinstance(source, dict) else {"Data": source})
        found = main(["interlab", source, "--lab", "Lab", "--n-sim", "99", "--seed", "1", "--json", *flags])
        out, err = capsys.readouterr()
        assert found == status, err
        return (None if status else json.loads(out)), err

    return of


def assert_figures(record, study):
    """Compare with the analysis of variance of each sample, in the order of their means."""
    expected = []
    for _, own in study.dropna().groupby("Sample"):
        cells = own.groupby("Lab")["y"]
        n, p, total = cells.size(), cells.ngroups, len(own)
        within = ((own["y"] - cells.transform("mean")) ** 2).sum() / (total - p)
        between = (n * (cells.mean() - own["y"].mean()) ** 2).sum() / (p - 1)
        of_labs = max(between - within, 0) / ((total - (n**2).sum() / total) / (p - 1))
        expected.append([p, total, own["y"].mean(), within**0.5, (within + of_labs) ** 0.5])
    found = pd.DataFrame(record["precision"]).sort_values("mean")[FIGURES]
    np.testing.assert_allclose(found, sorted(expected, key=lambda row: row[2]), rtol=1e-10)


def offered(run, source, **options):
    """Return the record of each command that an ambiguous file is answered with, by its added flags."""
    _, err = run(source, status=2, **options)
    commands = [shlex.split(line) for line in err.splitlines() if line.startswith("  lmmresid interlab")]
    added = [words[words.index("--json") + 1 :] for words in commands]
    return {" ".join(flags): run(commands[0][2], *flags)[0] for flags in added}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_figures_of_the_long_table(run, name):
    record, err = run(LAYOUTS[name], suffix="csv" if len(LAYOUTS[name]) == 1 else "xlsx")
    assert_figures(record, STUDY)
    taken = f"8 laboratories × 4 {'analytes' if 'analytes' in name else 'samples'} × 3 replicates"
    assert taken in err
    assert any(taken in note for note in record["notes"])
    assert [row["material"] for row in record["precision"]] == list("ABCD")
    assert "warning" not in err


@pytest.mark.long
@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_workbooks_with_missing_results_and_gross_errors(run, name, suffix):
    study = synthetic_study(1, n_labs=11).drop(index=[4, 30, 31, 32, 77, 100])
    study.loc[(study["Lab"] == "L3") & (study["Sample"] == "B"), "y"] *= 1000
    assert_figures(run(layouts(study)[name], suffix=suffix)[0], study)


@pytest.mark.long
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(("source", "as_long"), [("astm_e691_glucose", glucose), ("rmstudy", metals)])
def test_published_studies_in_each_layout(run, external, source, as_long, name):
    study = as_long(external(source))
    sheets = layouts(study)[name]
    for suffix in ["xlsx", "csv"][: 1 + (len(sheets) == 1)]:
        assert_figures(run(sheets, suffix=suffix)[0], study)


@pytest.mark.parametrize(
    "frame",
    [
        ACROSS,
        ACROSS.assign(U=[0.3, 0.5, 0.21, 0.4, 0.33, 0.6, 0.2, 0.45], Method=list("xyxyxxyy")),
        ACROSS.assign(Gemiddelde=ACROSS.iloc[:, 1:].mean(axis=1).round(3)),
        ACROSS.assign(Mean=ACROSS["Result 1"] + 0.03),
        ONE.assign(Mean=ONE.groupby("Lab")["y"].transform("mean").round(2).where(ONE["Rep"] == 1)),
        ONE[["Lab", "y"]],
    ],
    ids=["plain", "uncertainty", "unknown word", "stale mean", "mean of rows", "two columns"],
)
def test_only_results_count(run, frame):
    assert_figures(run(frame)[0], ONE)


def test_a_mean_below_that_omits_an_outlier_is_no_laboratory(run):
    rows = [list(ACROSS), *ACROSS.to_numpy().tolist(), ["Mean", 11.5, 11.4, 11.6], ["SD", 0.2, 0.3, 0.1]]
    record, err = run(rows)
    assert_figures(record, ONE)
    assert "skipped as summaries: row 10 ('Mean'), 11 ('SD')" in err


def test_roles_follow_the_values_and_not_the_names(run):
    coded = STUDY.assign(Sample=STUDY["Sample"].map(dict(zip("ABCD", range(1, 5), strict=True))))
    record, err = run(coded.set_axis(["Lab", "Replicate", "Result", "Sample"], axis=1))
    assert_figures(record, STUDY)
    assert "Samples: column 'Replicate'. Results: column 'Sample'. Replicates: column 'Result'" in err


def test_one_header_row_may_name_sample_and_replicate(run):
    wide = STUDY.assign(key=STUDY["Sample"] + STUDY["Rep"].astype(str)).pivot_table("y", "Lab", "key")
    assert_figures(run(wide.reset_index())[0], STUDY)


def test_an_assigned_value_below_the_table_is_no_laboratory(run):
    record, err = run([list(ACROSS), *ACROSS.to_numpy().tolist(), [], ["Assigned value", 11.2, "", ""]])
    assert_figures(record, ONE)
    assert "row 11 ('Assigned value')" in err


@pytest.mark.parametrize(
    "header",
    [
        [["Lab", "A", "", "", "B", "", ""]],
        [["Lab", "A", "A", "A", "B", "B", "B"]],
        [["", "", "A", "", "", "B", ""], ["Lab", 1, 2, 3, 1, 2, 3]],
    ],
    ids=["merged", "repeated", "centred"],
)
def test_a_heading_spans_its_replicates(run, header):
    two = STUDY.query("Sample in ['A', 'B']")
    record, _ = run(header + two.pivot_table("y", "Lab", ["Sample", "Rep"]).reset_index().to_numpy().tolist())
    assert_figures(record, two)
    assert [row["material"] for row in record["precision"]] == ["A", "B"]


@pytest.mark.long
def test_no_table_is_lost_to_the_spelling_of_its_header(run):
    (rows,) = layouts(STUDY)["tables_long"].values()
    rows[4][0] = "LAB"
    assert_figures(run(rows)[0], STUDY)
    rows[4][0] = "Participant"
    assert "Rows 6 to 29 hold numbers under no header 'Lab'" in run(rows)[1]


def test_laboratories_are_filled_down_though_the_first_is_missing(run):
    (rows,) = layouts(STUDY)["long_blank_labs"].values()
    rows[1][0] = ""
    assert_figures(run(rows)[0], STUDY.query("Lab != 'L1'"))


def test_titles_may_share_one_header(run):
    rows = [["Lab", "Rep", "y"]]
    for name, own in STUDY.groupby("Sample"):
        rows += [[f"Sample {name}", "", ""], *own[["Lab", "Rep", "y"]].to_numpy().tolist()]
    assert_figures(run(rows)[0], STUDY)


def test_laboratories_across_columns(run):
    wide = STUDY.pivot_table("y", ["Sample", "Rep"], "Lab").reset_index()
    assert_figures(run(wide, "--wide", "L1:L8", "--wide-names", "Lab,y")[0], STUDY)


def test_a_censored_result_is_named_by_its_place_in_the_file(run):
    sheets = layouts(STUDY)["sheets_across"]
    sheets["C"][6][2] = "<0.5"
    record, _ = run(sheets, suffix="xlsx")
    (row,) = [row for row in record["precision"] if row["mean"] is None]
    assert row["material"] == "C"
    assert "laboratory L3, row 7 (Result 2 (mg/L), sheet 'C')" in row["note"]


@pytest.mark.parametrize(
    ("name", "factor"),
    [("long", "Sample"), ("sheets_across", "sheets"), ("tables_long", "tables"), ("two_headers", "headings")],
)
@pytest.mark.long
def test_samples_at_one_level_may_be_replicates(run, name, factor):
    study = synthetic_study(levels=(10.0, 10.0))
    records = offered(run, layouts(study)[name], suffix="xlsx")
    assert list(records) == [f"--replicates {factor}", f"--material {factor}"]
    assert_figures(records[f"--material {factor}"], study)
    assert_figures(records[f"--replicates {factor}"], study.assign(Sample="all"))


@pytest.mark.long
def test_a_second_column_may_be_an_analyte_or_no_result(run):
    second = np.random.default_rng(2).uniform(0.1, 0.3, len(STUDY)).round(3)
    records = offered(run, STUDY.assign(x=second))
    assert_figures(records["--replicates y"], STUDY)
    assert len(records["--analyte y,x"]["precision"]) == 8


SINGLE = STUDY.query("Rep == 1").pivot_table("y", "Lab", "Sample").reset_index()
SHARES = np.random.default_rng(4).uniform(0.03, 0.12, len(STUDY))


@pytest.mark.long
@pytest.mark.parametrize("header", ["U", "u(y)", "± (k=2)", "Expanded uncertainty", "MU %"])
def test_an_uncertainty_is_no_analyte(run, header):
    size = 100 if "%" in header else STUDY["y"]
    record, err = run(
        STUDY.assign(**{header: (size * SHARES).round(3), "SD": (STUDY["y"] * SHARES[::-1]).round(3)})
    )
    assert_figures(record, STUDY)
    said = f"taken for uncertainties: {header!r}, 'SD'"
    assert said in err
    assert any(said in note for note in record["notes"])


def test_each_replicate_may_have_its_uncertainty(run):
    columns = {"Lab": ACROSS["Lab"]}
    for rep in (1, 2, 3):
        columns |= {f"Result {rep}": ACROSS[f"Result {rep}"], f"U {rep}": (11 * SHARES[rep::12]).round(2)}
    assert_figures(run(pd.DataFrame(columns))[0], ONE)


@pytest.mark.long
@pytest.mark.parametrize(
    ("names", "flags"),
    [(["D", "U", "B"], ["--analyte", "D,U,B"]), (["D", "Se", "B"], []), (["B", "D", "C"], [])],
    ids=["named", "selenium", "plain"],
)
def test_a_small_analyte_is_kept(run, names, flags):
    record, _ = run(SINGLE.assign(U=SINGLE["A"], Se=SINGLE["A"])[["Lab", *names]], *flags)
    assert [row["material"] for row in record["precision"]] == names


def test_a_header_alone_makes_no_uncertainty(run):
    record, _ = run(SINGLE.rename(columns={"C": "U"}))
    assert [row["material"] for row in record["precision"]] == ["A", "B", "U", "D"]


@pytest.mark.long
def test_a_single_result_beside_its_mean_can_be_read_alone(run):
    single = STUDY.query("Rep == 1").drop(columns="Rep")
    record = offered(run, single.assign(Mean=single["y"]))["--replicates y"]
    assert [row["n_results"] for row in record["precision"]] == [8] * 4


def test_a_replicate_that_is_alike_in_all_laboratories_is_a_result(run):
    coarse = ONE.assign(y=ONE["y"].round(1).where(ONE["Rep"] < 3, 11.0))
    assert_figures(run(coarse.pivot_table("y", "Lab", "Rep").add_prefix("R").reset_index())[0], coarse)


@pytest.mark.long
def test_scores_beside_the_result_are_not_taken_for_analytes(run):
    z, temperature = np.random.default_rng(3).normal([[0], [20]], 1, (2, len(STUDY))).round(2)
    assert_figures(offered(run, STUDY.assign(z=z, T=temperature))["--replicates y"], STUDY)


@pytest.mark.long
def test_a_summary_sheet_is_left_out_with_a_warning(run):
    means = STUDY.pivot_table("y", "Lab", "Sample").reset_index()
    sheets = LAYOUTS["sheets_long"] | {"Summary": [list(means), *means.to_numpy().tolist()]}
    record, err = run(sheets, suffix="xlsx")
    assert_figures(record, STUDY)
    assert "sheet 'Summary' is not used" in err


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (STUDY[["Lab", "y"]], "no column names the samples"),
        (STUDY[["Lab", "Sample"]], "looks like results"),
        (STUDY.rename(columns={"Lab": "Labs"}), "Labs"),
        (pd.concat([ACROSS, ACROSS], axis=1), "side by side"),
    ],
)
def test_what_cannot_be_read_is_refused(run, frame, message):
    assert message in run(frame, status=2)[1]


def test_replicates_named_as_analytes_get_the_right_flag(run):
    record, err = run(ACROSS, "--response", "Result 1:Result 3")
    advice = '--replicates "Result 1,Result 2,Result 3"'
    assert advice in err
    assert advice in record["notes"][0]
    assert_figures(run(ACROSS, *shlex.split(advice))[0], ONE)
    with pytest.warns(lr.DataWarning, match="as replicates do"):
        lr.interlab(ACROSS, response=list(ACROSS)[1:], lab="Lab", n_sim=99)


@pytest.mark.long
def test_replicates_named_as_analytes_are_noticed_among_unnamed_samples(run):
    across = STUDY.pivot_table("y", ["Lab", "Sample"], "Rep").add_prefix("R").reset_index()
    first, second, *_ = run(across, "--response", "R1:R3")[0]["notes"]
    assert "as replicates do" in first
    assert "differ in Sample were taken as replicates" in second
    assert_figures(run(across, "--replicates", "R1,R2,R3")[0], STUDY)


def test_true_analytes_get_no_warning(run):
    assert "warning" not in run(SINGLE, "--response", "A:D")[1]
    level = synthetic_study(levels=(10.0, 10.0)).pivot_table("y", ["Lab", "Rep"], "Sample").reset_index()
    assert "warning" not in run(level.rename(columns={"A": "PCB 28", "B": "PCB 52"}), "--response", "PCB*")[1]
