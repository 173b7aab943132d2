"""Headers and labels are text: they never run, and never change a result. The data are synthetic."""

import contextlib
import io
import json
import shlex
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st

import lmmresid as lr
from lmmresid.cli import main

CANARY = "np.sign(1)"
PIECES = [
    CANARY,
    "`",
    "``",
    "'",
    '"',
    "\\",
    " + ",
    " | ",
    ":",
    "~",
    ",",
    "=",
    "(",
    ")",
    "[",
    "]",
    "-",
    "#",
    "$x",
]
PIECES += ["(1 | g)", "fitted()", "_column0_", "{0}", "%s", "<b>", "é", ".", "/", "*"]
texts = st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map(lambda pieces: "".join(pieces).strip())
ROLES = ["y", "g", "arm", "t", "x", "batch", "spare"]
QUICK = ["--n-sim", "39", "--seed", "1"]


def written(header):
    return "`" + header.replace("`", "``") + "`"


def study(label):
    """Slopes, batches, a bend, a noisy subject and an outlier are all missing from the model."""
    rng, g, t = np.random.default_rng(0), np.repeat(np.arange(12), 8), np.tile(np.arange(8), 12)
    x, batch = rng.normal(size=96), rng.permutation(np.arange(96) % 6)
    noise = rng.normal(size=96) * np.where(g == 3, 6, 1) + 25 * (np.arange(96) == 70)
    y = 60 + 2 * rng.normal(size=12)[g] + 3 * rng.normal(size=12)[g] * t + 6 * x**2 + 4 * batch + noise
    columns = {"y": y, "t": t, "x": x, "spare": 50 + rng.normal(size=96)}
    for name, codes in {"g": g, "arm": g % 2, "batch": batch}.items():
        columns[name] = [f"{'abcdefghijkl'[code]}{label}z" for code in codes]
    return pd.DataFrame(columns)[ROLES]


@contextlib.contextmanager
def nothing_is_run():
    sign, calls = np.sign, []

    def watched(*values, **options):
        calls.extend(value for value in values if type(value) is int)
        return sign(*values, **options)

    with mock.patch.object(np, "sign", watched), warnings.catch_warnings(action="ignore"):
        yield
    assert not calls


def run(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main([*words, "--json"])
    assert status == 0, (words, err.getvalue())
    return json.loads(out.getvalue())


def figures(headers, label):
    """What every command finds, with each printed call and command run in turn."""
    data = study(label).set_axis(headers, axis=1)
    y, g, arm, t, x, *_ = map(written, headers)
    right = f"{arm} + {t} + {x} + (1 | {g})"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        data.to_csv("a.csv", index=False)
        model, simulation = (
            ["a.csv", f"{y} ~ {right}", "--sep", ",", "--header-row", "1"],
            [*QUICK, "--jobs", "1"],
        )
        checked = run("check", *model, *simulation, "--tests", "--residuals", "rows.csv")
        better = run("improve", *model, *simulation, "--max-steps", "2")
        found = {"check": checked["p_value"], "gains": [one["gain"] for one in checked["advice"]]}
        found["improve"] = [better["diagnosis"]["fit"]["loglik"]]
        for one in [*checked["advice"], better]:
            in_python = eval(one["call"], {"lr": lr, "data": lr.read_table("a.csv", sep=",", header_row=1)})
            words = shlex.split(one["command"].partition(" --n-sim")[0])[2:]
            assert run("fit", *words)["loglik"] == pytest.approx(in_python.loglik, abs=1e-4)
            found["improve"].append(in_python.loglik)
        fitted = run("fit", *model, "--anova", "--means", arm, "--influence", g, "--precision", "--lab", g)
        found["fit"] = [row["estimate"] for row in fitted["means"][0]["means"]]
        found["compare"] = run("compare", *model, "--large-variance", f"ident({arm})")["statistic"]
        screened = run("screen", "a.csv", f"log(.) ~ {right}", *model[2:], *simulation)
        found["screen"] = [row["p_value"] for row in screened["responses"]]
        names = [f"--response={headers[0]}", f"--lab={headers[1]}"]
        found["interlab"] = run("interlab", "a.csv", *model[2:], *names, *QUICK)["precision"][0]["s_R"]
        found["size"] = [
            row["exact"] for row in run("size-study", *model, *simulation, "--n-datasets", "1")["rates"]
        ]
    return found


@pytest.fixture(scope="module")
def with_plain_text():
    with nothing_is_run():
        found = figures([f"c{at}" for at in range(len(ROLES))], "")
    assert len(found["gains"]) >= 3 and len(found["screen"]) == 2
    return found


def test_the_canary_is_seen_when_it_runs():
    with pytest.raises(AssertionError), nothing_is_run():
        lr.fit(f"y ~ I(x + {CANARY})", study(""))


@pytest.mark.long
@settings(max_examples=6, phases=[Phase.explicit, Phase.generate])  # shrinking would take minutes
@given(headers=st.lists(texts, min_size=7, max_size=7, unique=True), label=texts)
@example(headers=[f"{role}` + {CANARY} + `{role}" for role in ROLES], label=f"' + {CANARY} + '")
@example(headers=[f"{CANARY} + {at}" for at in range(7)], label="\\")
@example(headers=["a", "b", "a:b", "(1 | b)", "log(a)", "a + b", "sqrt(a)"], label='"')
def test_hostile_headers_and_labels_change_nothing(with_plain_text, headers, label):
    assume("column" not in headers[ROLES.index("t")])  # that word names a place in a field, and not a time
    with nothing_is_run():
        found = figures(headers, label)
    for name, expected in with_plain_text.items():
        assert found[name] == pytest.approx(expected, abs=1e-3), name


def test_a_header_that_spells_an_expression_does_not_stand_in_for_it():
    """As in R, where log(y) is the logarithm whatever else the table holds."""
    data = study("").assign(**{"log(y)": lambda table: np.log10(table.y)})
    assert lr.fit("log(y) ~ 1", data).fixed_effects["estimate"].iloc[0] == pytest.approx(
        np.log(data.y).mean()
    )
    assert lr.fit("`log(y)` ~ 1", data).fixed_effects["estimate"].iloc[0] == pytest.approx(
        np.log10(data.y).mean()
    )


def test_the_report_shows_markup_in_headers_and_labels_as_text(tmp_path):
    data = study("<script>$\\frac$").rename(columns={"g": "<img src=x>$^$"})
    data.to_csv(tmp_path / "a.csv", index=False)
    model = [str(tmp_path / "a.csv"), "y ~ arm + t + (1 | `<img src=x>$^$`)"]
    run("check", *model, *QUICK, "--jobs", "1", "--report", str(tmp_path / "a.html"))
    page = Path(tmp_path / "a.html").read_text(encoding="utf-8")
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page and "<script>$" not in page
