"""What the organizer sends: the report, the participants' pages and the workbook. The data are synthetic."""

import base64
import datetime
import html
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from python_calamine import CalamineWorkbook

import lmmresid as lr
from lmmresid.api.result import record_of
from lmmresid.cli import main
from lmmresid.plots.interlab import plot_own_scores
from lmmresid.report.interlab.participants import page_names, participant_page

COLUMNS = ["--response", "y", "--lab", "lab", "--material", "material", "--n-sim", "199", "--seed", "1"]


def words_of(page):
    page = re.sub(r"<style>.*?</style>|</?sub>", "", page, flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def shifted(data, lab, material, by):
    data.loc[(data.lab == lab) & (data.material == material), "y"] += by
    return data


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Standard output and error of `interlab` on these data."""
    monkeypatch.chdir(tmp_path)

    def of(data, *flags, status=0, name="study.csv"):
        data.to_excel(name, index=False) if name.endswith("xlsx") else data.to_csv(name, index=False)
        assert main(["interlab", name, *COLUMNS, *flags]) == status
        return capsys.readouterr()

    return of


@pytest.fixture(scope="module")
def faulty(synthetic_study, evaluate):
    data = shifted(synthetic_study(12, 2), "L5", "M1", 60)
    shifted(shifted(data, "L7", "M2", [-300, 0, 300]), "L8", "M2", [-30, 0, 30])
    return evaluate(data, title="Round <7>", unit="mg/L", exclude={"L2:M2": "vial broke"})


def test_the_report_has_its_parts_in_order(faulty):
    for report in (words_of(faulty._repr_html_()), " ".join(faulty.summary().split())):
        parts = [
            "Round <7>",
            "mg/L",
            "ISO 13528",
            "ISO 5725-2 finds",
            "worst first",
            "stand out",
            "vial broke",
        ]
        places = [report.index(part) for part in parts]
        assert places == sorted(places)
        assert re.search(r"Worst z in L5 outlier", report)
        assert "if from one laboratory (repeatability" in report
        assert not re.search(r"surviv|\blean|with another", report, re.I)


def test_only_the_pages_are_dated(faulty):
    today = datetime.date.today().isoformat()
    assert today in faulty._repr_html_()
    assert today not in faulty.summary() + json.dumps(faulty.to_dict())


def test_a_noisy_cell_beside_a_worse_one_has_its_true_size(faulty):
    """Its sd is about 30 where s_r is 1, and its k is under 1."""
    assert faulty.cells.k["M2", "L8"] < 1
    assert 15 < float(re.search(r"L8 +M2 +noisy: (\S+) times the usual spread", faulty.summary())[1]) < 60


def test_only_an_inflated_figure_is_marked(faulty):
    first, second = (line.split() for line in re.findall(r"^  M\d +1\d .*", faulty.summary(), re.M)[:2])
    s_r, s_R = 3, 6
    assert ["▲" in row[at] for row in (first, second) for at in (s_r, s_R)] == [False, True, True, True]
    assert float(first[s_R + 1]) == pytest.approx(faulty.robust.s_R["M1"], rel=0.005)
    assert first[-1] == f"▲{faulty.precision.cv_R['M1']:.1f}"
    page = words_of(faulty._repr_html_())
    assert re.search(rf"{first[-1]} sR \S+× robust [^M]* {faulty.robust.cv_R['M1']:.2f} M2", page)


@pytest.mark.long
def test_the_summary_of_a_large_study_is_short_and_names_the_worst(synthetic_study, evaluate):
    data = synthetic_study(29, 8)
    for at in range(12):
        shifted(data, f"L{at + 10}", f"M{at % 8 + 1}", 1000 * 3**at)
    summary = evaluate(data).summary()
    assert len(summary.splitlines()) < 70
    assert max(map(len, summary.partition("What to do")[2].splitlines())) <= 100
    assert "L21" in re.search(r"^Laboratories (.*) and \d+ more", summary, re.M)[1]


def test_every_outlier_by_the_standards_is_in_what_to_do(synthetic_study, evaluate):
    """Among so many clean materials the standards find outliers by chance, which the bands do not confirm."""
    study = evaluate(synthetic_study(8, 40), n_sim=99)
    cells = study.cells
    outliers = cells[cells.filter(like="_flag").isin(["outlier", "0.5%"]).any(axis=1)]
    assert not (outliers.h_outside | outliers.k_outside).all()
    for report in (" ".join(study.summary().split()), words_of(study._repr_html_())):
        advice = report.partition("What to do")[2].partition("Flagged cells")[0]
        for material, lab in outliers.index:
            assert re.search(rf"{lab} \([^)]*\b{material}\b", advice)


def test_replicates_taken_for_analytes_head_the_reports(synthetic_study, evaluate):
    data = synthetic_study(12, 1).assign(rep=["a", "b", "c"] * 12)
    data["y"] += 3 * data.lab.str[1:].astype(int)
    wide = data.pivot(index="lab", columns="rep", values="y").reset_index()
    with pytest.warns(lr.DataWarning, match="replicates") as caught:
        study = evaluate(wide, response=["a", "b", "c"], material=None, title="Round")
    warning = str(caught[0].message)
    assert " ".join(study.summary().split()).startswith(f"Warning: {warning}")
    assert words_of(study._repr_html_()).startswith(warning[:30])


def test_reasons_and_values_go_with_labels_that_hold_separators(run, synthetic_study):
    data = synthetic_study(6, 2).replace({"L1": "a=b:c", "M1": "x=1"})
    flags = [
        "--exclude",
        "L3",
        "--exclude",
        "a=b:c:x=1",
        "--reason",
        "pH=7: late",
        "--title",
        "T",
        "--unit",
        "g",
    ]
    flags += ["--assigned", "x=1=50+-0.2", "--assigned", "M2=-1e2", "--sigma", "2"]
    assert re.search(r"x=1 +50\.0+ +0\.20+ +2\.0+ +organizer's value and sigma", run(data, *flags).out)
    record = json.loads(run(data, *flags, "--json").out)
    assert {(row["lab"], row["reason"]) for row in record["excluded"]} == {
        ("L3", ""),
        ("a=b:c", "pH=7: late"),
    }
    assert (record["title"], record["unit"]) == ("T", "g")
    means = data.groupby(["material", "lab"]).y.mean()
    for row in record["scores"]:
        assigned, u = {"x=1": (50, 0.2), "M2": (-100, None)}[row["material"]]
        assert (row["z"], row["u"]) == (pytest.approx((means[row["material"], row["lab"]] - assigned) / 2), u)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--assigned", "M1=0,4"], "decimal point"),
        (["--sigma", "1+-1"], "decimal point"),
        (["--assigned", "M1=1", "--assigned", "M1=2"], "twice for M1"),
        (["--sigma", "1", "--sigma", "M1=2"], "once without a material"),
        (["--assigned", "50"], "name each assigned value"),
        (["--tables", "lab-L1.xlsx"], "would overwrite the input"),
        (["--tables", "nowhere/t.xlsx"], "does not exist"),
        (["--participants", "lab-L1.xlsx"], "is a file, not a folder"),
        (["--participants", ".", "--report", "lab-L2.html"], "would overwrite the file of --report"),
    ],
)
def test_a_bad_flag_is_refused_and_nothing_written(run, synthetic_study, flags, message):
    assert message in run(synthetic_study(4, 2), *flags, status=2, name="lab-L1.xlsx").err
    assert [path.name for path in Path().iterdir()] == ["lab-L1.xlsx"]


def test_a_page_never_replaces_the_input(run, synthetic_study):
    Path("lab-L1.html").symlink_to("study.csv")
    assert "would overwrite the input" in run(synthetic_study(4, 2), "--participants", ".", status=2).err


@pytest.mark.parametrize("flags", [["--reason", "x"], ["--exclude", "L1", "--reason", "x", "--reason", "y"]])
def test_a_reason_needs_its_own_exclusion(flags, capsys):
    with pytest.raises(SystemExit):
        main(["interlab", "coop", *COLUMNS, *flags])
    assert "must follow its own --exclude" in capsys.readouterr().err


def test_text_stays_text_in_the_workbook(run, synthetic_study):
    labs = ["=1+1", "4.10", "4.1", "#REF", "a_x0041_", "007"]
    data = synthetic_study(6, 2).replace({f"L{at + 1}": lab for at, lab in enumerate(labs)})
    flags = ["--exclude", "007:M1", "--reason", "=A1\x01", "--title", "#N/A", "--tables", "t.xlsx", "--json"]
    record = json.loads(run(data, *flags).out)
    book = CalamineWorkbook.from_path("t.xlsx")
    rows = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    sheets = {name: pd.DataFrame(table[1:], columns=table[0]) for name, table in rows.items()}
    assert set(sheets["scores"].lab) == set(labs)
    assert sheets["excluded"].reason.tolist() == ["=A1\x01"]
    assert sheets["precision"].s_R.tolist() == pytest.approx([row["s_R"] for row in record["precision"]])
    assert (dict(rows["about"])["schema_version"], dict(rows["about"])["title"]) == (1, "#N/A")
    kinds = {cell.data_type for sheet in openpyxl.load_workbook("t.xlsx") for row in sheet for cell in row}
    assert kinds == {"s", "n", "b"}


def test_a_workbook_that_may_be_the_piped_input_is_kept(run, synthetic_study, monkeypatch):
    data = synthetic_study(4, 2)
    run(data, "--tables", "own.xlsx", name="theirs.xlsx")
    monkeypatch.setattr("lmmresid.core.files.is_pipe", lambda name: True)
    assert "could overwrite the input" in run(data, "--tables", "theirs.xlsx", status=2).err
    assert "Wrote own.xlsx" in run(data, "--tables", "own.xlsx").err


def test_file_names_are_plain_and_differ():
    labs = [
        "../up",
        "/abs",
        "a/b",
        "a\\b",
        "a_b",
        "A_B",
        "CON",
        "",
        "é",
        "è",
        "x" * 300,
        "x" * 301,
        1,
        "1",
        "L4",
    ]
    names = page_names(labs)
    assert len({name.lower() for name in names.values()}) == len(labs)
    assert all(re.fullmatch(r"lab-[\w.+-]{0,60}\.html", name, re.ASCII) for name in names.values())
    assert names["L4"] == "lab-L4.html"


@pytest.mark.long
def test_no_participant_sees_the_name_of_another(run, synthetic_study, evaluate):
    labs = ["Alder", "Birch", "Cedar", "Damson", "../Elder", "Fig 12", "Ginkgo"]
    data = synthetic_study(7, 3).replace({f"L{at + 1}": lab for at, lab in enumerate(labs)})
    shifted(data, "Birch", "M1", 40)
    data.loc[(data.lab == "Cedar") & (data.material == "M2"), "y"] = 100.0  # a note names it
    data = data.astype({"y": object})
    data.loc[data.index[(data.lab == "Ginkgo") & (data.material == "M3")][0], "y"] = "<0.5"
    flags = ["--exclude", "Damson", "--reason", "swapped with FIG-12", "--title", "Run by Alder"]
    flags += ["--exclude", "Cedar:M1", "--reason", "spilt", "--where", "lab != 'Hazel'"]
    assert "may name another laboratory" in run(data, *flags, "--participants", "out").err
    assert {path.name for path in Path().iterdir()} == {"study.csv", "out"}
    assert len(list(Path("out").iterdir())) == len(labs)
    record = record_of(evaluate(lr.read_table("study.csv")))
    pages = {}
    for lab, name in page_names(labs).items():
        page = Path("out", name).read_text(encoding="utf-8")
        (image,) = re.findall(r'base64,([^"]*)', page)
        pages[lab] = page.replace(image, "")
        drawn = " ".join(text.get_text() for text in plot_own_scores(record, lab).findobj(Text))
        everything = pages[lab] + drawn + base64.b64decode(image).decode("latin-1")
        named = set(
            re.findall(r"\b(?:alder|birch|cedar|damson|elder|fig.12|ginkgo|hazel)\b", everything.lower())
        )
        assert named == {lab.lower().removeprefix("../")}
    assert "1 unsatisfactory" in pages["Birch"]
    assert [lab for lab in labs if "spilt" in pages[lab]] == ["Cedar"]


@pytest.mark.long
def test_a_number_in_the_title_is_not_a_laboratory(synthetic_study, evaluate):
    data = synthetic_study(4, 1).assign(lab=np.repeat([1, 2, 3, 4], 3))
    assert "Round 2" in participant_page(record_of(evaluate(data, title="Round 2")), 1)
    with pytest.warns(lr.DataWarning, match="title names a laboratory"):
        assert "Led by" not in participant_page(record_of(evaluate(data, title="Led by lab 2")), 1)


@pytest.mark.long
def test_a_large_study_is_drawn_as_maps_and_panels(synthetic_study, evaluate):
    study = evaluate(shifted(shifted(synthetic_study(29, 8), "L9", "M3", 30), "L20", "M5", -20))
    for kind, values in (("scores", study.scores.z), ("lab", study.cells.h)):
        ax = study.plot(kind=kind).axes[0]
        materials, labs = ([one.get_text() for one in axis.get_ticklabels()] for axis in (ax.xaxis, ax.yaxis))
        assert labs[:2] == ["L9", "L20"]
        keys = [(materials[x], labs[y]) for x, y in (text.get_position() for text in ax.texts)]
        printed = [float(text.get_text().replace("−", "-").rstrip("◆")) for text in ax.texts]
        assert len(keys) == 29 * 8
        assert printed == pytest.approx(values[keys].tolist(), abs=0.05)
        greys = np.array([np.dot(to_rgb(c), [0.3, 0.59, 0.11]) for c in ax.collections[0].get_facecolors()])
        if kind == "scores":
            size = np.abs(values[keys].to_numpy())
            assert greys[size >= 3].max() + 0.3 < greys[(size > 2) & (size < 3)].min()
            assert greys[(size > 2) & (size < 3)].max() + 0.1 < greys[size <= 2].min()
    third = study.plot(kind="material").axes[2]
    assert (third.get_title(), third.texts[0].get_text()) == ("M3", "L9")
    pyplot.close("all")


@pytest.mark.long
@pytest.mark.parametrize(
    ("labs", "materials", "n"), [(1, 2, 2), (2, 2, 2), (3, 1, 1), (30, 3, 1), (55, 18, 2)]
)
def test_every_shape_of_study_can_be_sent(synthetic_study, evaluate, labs, materials, n):
    study = evaluate(synthetic_study(labs, materials, (n,)), n_sim=39)
    for report in (study.to_html(), participant_page(record_of(study), "L1")):
        assert f"{labs * materials * n:,} results" in report
        assert not re.search(r"\b(nan|None|inf)\b", words_of(report))


@pytest.mark.long
@pytest.mark.parametrize("command", [["check"], ["improve", "--max-steps", "1", "--allow", "outlier"]])
def test_the_precision_of_a_model_reaches_its_report(command, tmp_path, capsys):
    model = ["coop", "Conc ~ 1 + (1 | Lab)", "--where", "Spc == 'S5'", "--n-sim", "39", "--seed", "1"]
    report = ["--jobs", "1", "--precision", "--json", "--report", str(tmp_path / "r.html")]
    assert main([*command, *model, *report]) == 0
    row = json.loads(capsys.readouterr().out)["precision"][0]
    page = words_of((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert f"repeatability {row['sd']:.3f} ({row['sd_lower']:.3f} to" in page
