"""Awkward studies, exclusions and analytes. The data are synthetic, but for coop and rmstudy."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmresid as lr

FIGURES = ["mean", "s_r", "s_L", "s_R"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("change", "message", "known"),
    [
        (lambda rows: rows.query("lab == 'L1'"), "Too few laboratories: with only one", ["mean", "s_r"]),
        (lambda rows: rows.query("lab < 'L3'"), "Too few laboratories: with two", FIGURES),
        (lambda rows: rows.query("lab < 'L5'"), "Too few laboratories for a precision statement", FIGURES),
        (lambda rows: rows.drop_duplicates("lab"), "No replicates", ["mean", "s_R"]),
        (
            lambda rows: rows.assign(y=rows.y.mask(rows.lab == "L2", 50.1)),
            "results of laboratory L2",
            FIGURES,
        ),
        (lambda rows: rows.assign(y=0.1), "No cell has any spread", FIGURES),
        (lambda rows: rows.assign(y=np.nan), "all results are missing", []),
        (lambda rows: rows.assign(y=["<0.5", *rows.y[1:]]), "'<0.5' (laboratory L1, row 0)", []),
        (
            lambda rows: rows.assign(y=["undetectable", *rows.y[1:]]),
            "'undetectable' (laboratory L1, row 0)",
            [],
        ),
        (lambda rows: rows.assign(y=[*rows.y[1:], "n.d."]), "'n.d.' (laboratory L8, row 23)", []),
    ],
)
def test_one_awkward_material_gets_a_message_and_the_others_go_on(
    synthetic_study, evaluate, change, message, known
):
    data = synthetic_study()
    others = data.query("material != 'M1'")
    study = evaluate(pd.concat([change(data.query("material == 'M1'")), others]), reml=True)
    assert message in study.precision.note["M1"]
    assert study.precision.loc["M1", FIGURES].dropna().index.tolist() == known
    assert_allclose(study.precision[FIGURES][1:], evaluate(others).precision[FIGURES])
    assert message in " ".join(study.summary().split())
    assert json.loads(json.dumps(study.to_dict(), allow_nan=False))["schema_version"] == 1


def test_exclusions_are_listed_with_the_figures_before_and_after(synthetic_study, evaluate):
    data = synthetic_study()
    study = evaluate(data, exclude=["L2", "L5:M3"])
    kept = data.query("lab != 'L2' and not (lab == 'L5' and material == 'M3')")
    pd.testing.assert_frame_equal(study.precision, evaluate(kept).precision)
    pd.testing.assert_frame_equal(study.before, evaluate(data).precision)
    assert sorted(study.excluded.index) == sorted([("M3", "L5"), *((f"M{at}", "L2") for at in range(1, 5))])
    assert "Before and after" in study.summary()
    assert pickle.loads(pickle.dumps(study)).summary() == study.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "L9"}, "no laboratory 'L9'"),
        ({"exclude": "L1:M9"}, "no material 'M9'"),
        ({"exclude": [("L1", "M1")]}, "LAB:MATERIAL"),
        ({"exclude": [f"L{at}" for at in range(1, 9)]}, "No material can be evaluated"),
        ({"lab": "Lab"}, "Did you mean 'lab'"),
        ({"material": "lab"}, "named twice"),
        ({"response": "material", "material": None}, "'M1'"),
        ({"n_sim": 5}, "too few"),
        ({"n_sim": 10**11}, "n_sim is 100,000,000,000, and the limit"),
    ],
)
def test_bad_input_names_its_cause(synthetic_study, evaluate, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        evaluate(synthetic_study(), **options)


def test_sizes_are_refused_before_the_work(synthetic_study, evaluate):
    data = synthetic_study(labs=10, materials=200, replicates=(6,))
    with pytest.raises(lr.LmmresidError, match="For 2,000 cells, n_sim may be 5,000,000 at most"):
        evaluate(data, n_sim=10**7)
    with pytest.raises(lr.LmmresidError, match="12,000 materials"):
        evaluate(data.assign(material=range(len(data))))


def test_analytes_in_columns_or_in_rows(synthetic_study, evaluate):
    wide = synthetic_study(11).assign(z=synthetic_study(11, rng=1).y)
    long = wide.melt(["lab", "material"], var_name="element")
    first = evaluate(wide, response=["y", "z"], exclude="L1:z")
    second = evaluate(
        long, response="value", analyte="element", exclude=[f"L1:z:M{at}" for at in range(1, 5)]
    )
    assert first.to_dict() == second.to_dict()
    assert_allclose(first.relations.loc["y"].b, evaluate(wide).relations.b)
    assert first.labs.index[-3:].tolist() == ["L9", "L10", "L11"]


def test_a_wide_reference_material_study(external, evaluate):
    data = external("rmstudy")
    study = evaluate(data, response=data.columns[1:], lab="Lab", material=None)
    assert_allclose(study.precision["mean"], data.iloc[:, 1:].mean())
    assert study.cells.h_outside[[("Arsenic", "Lab9"), ("Nickel", "Lab23")]].all()
    assert study.relations.empty


def test_replicates_that_are_not_alike_are_pointed_out(synthetic_study, evaluate):
    with pytest.warns(lr.DataWarning, match="same Bat agree better"):
        evaluate(lr.load_dataset("coop"), response="Conc", lab="Lab", material="Spc")
    with pytest.warns(lr.DataWarning, match="If material is the material"):
        evaluate(synthetic_study(), material=None)


def test_a_result_without_a_laboratory_is_not_lost_in_silence(synthetic_study, evaluate):
    data = synthetic_study()
    data.loc[5, "lab"] = None
    assert "laboratory or material is missing: 1, in row 5." in evaluate(data).notes[-1]
