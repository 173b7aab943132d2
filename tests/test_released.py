"""What was released keeps working. Each list in released/ is what `surface` gave in that version.

To hold a new release: python tests/test_released.py > tests/released/VERSION.txt
"""

import argparse
import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmmresid as lr
from lmmresid.cli import main
from lmmresid.cli.parser import build_parser
from lmmresid.diagnostics.checks import FAMILIES

SEEDED = {"n_sim": 199, "rng": 1}
ORTHODONT = "orthodont", "distance ~ Sex * age + (age | Subject)"
OVARY = "ovary", "follicles ~ Time + (1 | Mare)", "--correlation", "ar1(visit | Mare)"
COOP = "coop", "log(Conc) ~ Spc + (1 | Lab/Bat)"
STUDY = "coop", "--response", "Conc", "--lab", "Lab", "--material", "Spc", "--where", "Bat == 'B1'"
# Between them, these print every JSON field and write every table. {} is a scratch folder.
COMMANDS = [
    ("check", *ORTHODONT, "--tests", "--search-outliers", "--residuals", "{}/residuals.csv"),
    ("check", *OVARY, "--where", "Mare != 1", "--residuals", "{}/correlated_residuals.csv"),
    ("check", *COOP, "--drop", "3", "--precision"),
    ("improve", *ORTHODONT, "--max-steps", "1"),
    ("improve", *ORTHODONT, "--allow", "fixed"),  # ends with its outliers
    ("improve", *COOP, "--allow", "variance", "--max-steps", "1", "--precision"),
    ("fit", *ORTHODONT, "--anova", "--means", "Sex | age", "--robust", "--influence", "Subject"),
    ("fit", *COOP, "--influence", "--lab", "Lab", "--within", "Bat", "--means", "Spc", "--drop", "3"),
    ("compare", "coop", "log(Conc) ~ Spc + (1 | Lab)", "--large-variance", "ident(Lab)"),
    ("screen", "coop", "log(.) ~ Spc + (1 | Lab)", "--out", "{}/screen.csv"),
    ("interlab", *STUDY, "--exclude", "L4:S1", "--reml", "--tables", "{}"),
    ("size-study", "--design", "balanced-II-3-1", "--n-datasets", "2", "--out", "{}/size.csv"),
]
# The keys of these JSON fields are the user's own names.
KEYED_BY_NAME = (".checks", ".skipped", ".levels", ".held_at", ".start")


def surface():
    """Everything that a program can name, each as one line of text."""
    with warnings.catch_warnings(action="ignore"):
        objects = results()
        found = {f"check {name}" for name in FAMILIES}
        found.update(attributes(objects), table_columns(objects), flags(), command_output())
        for one in objects.values():
            if hasattr(one, "to_dict"):
                found.update(fields(one.to_dict(), f"json {one.to_dict()['kind']}"))
    return found


def results():
    """One of each public class."""
    data, classical = lr.load_dataset("orthodont"), lr.classical
    fit, larger = (lr.fit(f"distance ~ age + ({one} | Subject)", data) for one in ("1", "age"))
    linear = lr.fit("oil ~ treatment + block", lr.load_dataset("flaxseed"))
    result, curves = lr.diagnose(fit, **SEEDED), np.random.default_rng(1).normal(size=(200, 5))
    coop = lr.load_dataset("coop").query("Bat == 'B1'")
    others = [
        fit,
        result,
        result.checks["conditional_qq"],
        result.does_it_matter(),
        lr.compare(fit, larger),
        lr.search_outliers(fit, **SEEDED),
        lr.improve(fit, max_steps=1, **SEEDED),
        lr.interlab(coop, response="Conc", lab="Lab", material="Spc", exclude="L4:S1", reml=True, **SEEDED),
        lr.tolerance_band(curves[1:], curves[0]),
        lr.tolerance_interval(curves[1:], curves[0]),
        classical.shapiro_wilk(linear, **SEEDED),
        classical.box_cox(linear),
        classical.envelope(linear, rng=1),
        classical.funop(linear),
        classical.rejection_rule(linear),
        classical.vacuum_cleaner(linear),
    ]
    return {"lr": lr, "classical": classical} | {type(one).__name__: one for one in others}


def members(objects):
    for owner, one in objects.items():
        for name in getattr(one, "__all__", [name for name in dir(one) if not name.startswith("_")]):
            yield f"{owner}.{name}", getattr(one, name)


def attributes(objects):
    for name, member in members(objects):
        yield name
        if inspect.isroutine(member):
            for at, argument in enumerate(inspect.signature(member).parameters.values()):
                place = "" if argument.kind is argument.KEYWORD_ONLY else f"{at}: "
                yield f"{name}({place}{argument.name})"
                if argument.default is not argument.empty:
                    yield f"{name}({argument.name}={argument.default!r})"


def table_columns(objects):
    fit = lr.fit(ORTHODONT[1], lr.load_dataset("orthodont"))
    coop = lr.load_dataset("coop")
    tables = {name: member for name, member in members(objects) if isinstance(member, pd.DataFrame)} | {
        "Fit.anova()": fit.anova(),
        "Fit.coefficients()": fit.coefficients(),
        "Fit.contrast()": fit.contrast({"age": 1}),
        "Fit.differences()": fit.differences("Sex"),
        "Fit.influence()": fit.influence(),
        "Fit.influence(by)": fit.influence("Subject"),
        "Fit.least_confounded_residuals()": fit.least_confounded_residuals(),
        "Fit.means()": fit.means("Sex"),
        "Fit.precision()": lr.fit(COOP[1], coop).precision(),
        "Fit.predict()": fit.predict(lr.load_dataset("orthodont"), std_error=True),
        "Diagnosis.advice()": objects["Diagnosis"].advice(),
        "classical.run_tests()": lr.classical.run_tests(fit, **SEEDED),
        "lr.screen()": lr.screen("log(.) ~ Spc + (1 | Lab)", coop, **SEEDED),
        "lr.size_study()": lr.size_study(designs="balanced-II-3-1", n_datasets=2, **SEEDED),
    }
    for name, table in tables.items():
        yield from (f"column {name} {column}" for column in table.columns)
        yield from (f"index {name} {level}" for level in table.index.names if level)
        yield from (f"attrs {name} {key}" for key in table.attrs)


def flags():
    commands = next(one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"{command} {flag}"
                yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def command_output():
    for command, *words in COMMANDS:
        simulation = [] if command == "fit" else ["--n-sim", "199", "--seed", "1"]
        simulation += [] if command in ("fit", "interlab") else ["--jobs", "1"]
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([command, *(word.format(folder) for word in words), *simulation, "--json"]) == 0
            headers = {path.name: pd.read_csv(path).columns for path in Path(folder).iterdir()}
        yield from fields(json.loads(printed.getvalue()), f"{command} --json")
        yield from (f"{command} file {name} {column}" for name in headers for column in headers[name])


def fields(value, path):
    if isinstance(value, dict):
        for name, inner in value.items():
            own = f"{path}.{'*' if path.endswith(KEYED_BY_NAME) else name}"
            yield own
            yield from fields(inner, own)
    elif isinstance(value, list):
        for inner in value:
            yield from fields(inner, path)


@pytest.fixture(scope="module")
def present():
    return surface()


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0"])
def test_no_released_name_argument_column_flag_or_field_has_gone(version, present):
    released = (Path(__file__).parent / "released" / f"{version}.txt").read_text().splitlines()
    assert sorted(set(released) - present) == []


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
