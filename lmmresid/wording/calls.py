"""A model and its diagnosis as the Python calls and as the commands that make them again.

Every call and command that is printed for a model is written here.
"""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from lmmresid.advice.exported import EXPORTED_FILE, Export
from lmmresid.core.shell import flag, shell_word
from lmmresid.design import Shift, Specification
from lmmresid.diagnostics import DiagnosisRecord
from lmmresid.diagnostics.checks import is_built_in
from lmmresid.diagnostics.settings import USUAL_OPTIONS
from lmmresid.model import FitRecord
from lmmresid.model.question import Question

_MOST_NAMED_ROWS = 30  # more would fill the screen, and their positions are shorter
# A call or command leaves out the settings that have these values.
_USUAL = USUAL_OPTIONS | {"checks": None, "alpha": 0.05, "band": "exact"}


@dataclass(frozen=True)
class Spelling:
    """One change of a model, as Python and as flags of the command line."""

    python: str
    flags: str


@dataclass(frozen=True)
class Shell:
    """What a command needs beside the model: its DATA, and the `flags` that read and check it."""

    data: str
    flags: tuple[str, ...] = ()
    question: Question | None = None

    def command(self, fit: FitRecord, *more: str) -> str:
        """Return the command that checks a model whose table was read as this command reads it."""
        asked = as_flags(_question_options(self.question, fit))
        return self.command_for(fit.spec, fit.data.index, *asked, *more)

    def command_for(self, spec: Specification, row_labels: Any, *more: str) -> str:
        """Return the command that checks a specification, whose rows it names by `row_labels`."""
        words = ["lmmresid check", shell_word(self.data), shell_word(spec.formula)]
        words += [flag(name, value) for name, value in _model_options(spec).items()]
        words += [flag("start", f"{name}={value!r}") for name, value in spec.start.items()]
        words += [flag("drop", row_labels[position]) for position in spec.dropped]
        words += _shift_flags(spec.shifts_in_use, row_labels)
        if spec.effects_as_fixed:
            words.append("--as-fixed")
        return " ".join([*words, *self.flags, *more])


def command_after_export(result: DiagnosisRecord, exported: Export) -> str:
    """Return the command that makes a diagnosis again from the table as it was saved."""
    settings = settings_of(result)
    settings["checks"] = [name for name in settings.get("checks", []) if is_built_in(name)]
    kinship = {"kinship": [f"{factor}={factor}.csv" for factor in exported.spec.kinship]}
    shell = Shell(EXPORTED_FILE, tuple(as_flags(exported.reading | kinship | settings)))
    return shell.command_for(exported.spec, exported.row_labels, *simulation_flags(result))


def final_model(result: DiagnosisRecord, shell: Shell | None) -> str:
    """Return the command that repeats a diagnosis in the `shell`, or without one the call that fits it."""
    return shell.command(result.fit, *simulation_flags(result)) if shell else python_call(result.fit)


def as_flags(settings: dict[str, Any]) -> list[str]:
    """Return the flags for options of reading and checking, without those that are as usual."""
    flags = []
    for name, value in settings.items():
        if value == _USUAL.get(name):
            continue
        if name in USUAL_OPTIONS and value is False:
            flags.append(f"--no-{name}")
        else:
            values = value if isinstance(value, list) else [value]
            flags += [flag(name.replace("_", "-"), one) for one in values]
    return flags


def settings_of(result: DiagnosisRecord) -> dict[str, Any]:
    """Return the options of `diagnose` that decide what is checked, and how strictly."""
    asked = _question_options(result.chosen_question, result.fit)
    return {**result.options, **asked, "alpha": result.alpha, "band": result.band}


def _question_options(question: Question | None, fit: FitRecord) -> dict[str, Any]:
    return question.options_for(fit) if question else {}


def simulation_flags(result: DiagnosisRecord) -> list[str]:
    """Return the flags that repeat the draws of a diagnosis."""
    return as_flags({"n_sim": result.n_sim, "seed": result.seed})


def python_call(fit: FitRecord) -> str:
    """Return the expression that fits a model, in terms of `lr`, `data` and perhaps `kinship`."""
    spec = fit.spec
    # Rows can be named only by labels that do not repeat.
    renumber = spec.names_rows and not fit.data.index.is_unique
    arguments = [_string_literal(spec.formula), "data.reset_index(drop=True)" if renumber else "data"]
    arguments += [f"{name}={_string_literal(value)}" for name, value in _model_options(spec).items()]
    if spec.start:
        arguments.append(f"start={dict(spec.start)!r}")
    if spec.kinship:
        arguments.append("kinship=kinship")
    # Shifts keep their order, which decides the random draws. They come before their rows may be dropped.
    calls = [f"lr.fit({', '.join(arguments)})", *_shift_calls(fit, spec.shifts)]
    if spec.dropped:
        calls.append(f"drop({_rows_argument(fit, spec.dropped)})")
    if spec.effects_as_fixed:
        calls.append("as_fixed()")
    call = ".".join(calls)
    if fit.added_columns:
        call += f"  # first add these of statsmodels' arrays to data: {fit.added_columns}"
    return call


def python_script(result: DiagnosisRecord) -> str:
    """Return the lines of Python that give a diagnosis again."""
    fit = result.fit
    checks = result.options.get("checks", [])
    given = [f"`data` is the table of {len(fit.data):,} rows"]
    if fit.spec.kinship:
        given.append("`kinship` maps each factor to its matrix")
    given += [f"`{name}` is your function" for name in checks if not is_built_in(name)]

    arguments = ["fit", f"n_sim={result.n_sim}", f"alpha={result.alpha}", f"band={result.band!r}"]
    if checks:
        arguments.append(
            f"checks=[{', '.join(repr(name) if is_built_in(name) else name for name in checks)}]"
        )
    for name, value in (result.options | _question_options(result.chosen_question, fit)).items():
        if name != "checks":
            arguments.append(f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}")
    if result.seed is not None:
        arguments.append(f"rng={result.seed}")
    return "\n".join(
        [
            "import lmmresid as lr",
            "",
            f"# {'; '.join(given)}",
            f"fit = {python_call(fit)}",
            f"result = lr.diagnose({', '.join(arguments)})",
        ]
    )


def difference(before: FitRecord, after: FitRecord) -> Spelling:
    """Return only what changes, in Python and as flags. Python has the whole call if one part will not do."""
    old, new = before.spec, after.spec
    labels = after.data.index
    parts = []
    if new.formula != old.formula:
        parts.append(Spelling(_string_literal(new.formula), shell_word(new.formula)))
    for name, value in _model_options(new).items():
        if value != getattr(old, name):
            parts.append(Spelling(f"{name}={_string_literal(value)}", flag(name, value)))
    shifts = [shift for shift in new.shifts if shift not in old.shifts]
    if shifts:
        calls = ["fit", *_shift_calls(after, shifts)]
        parts.append(Spelling(".".join(calls), " ".join(_shift_flags(shifts, labels))))
    will_do = len(parts) == 1 and (not shifts or labels.is_unique)
    python = parts[0].python if will_do else python_call(after)
    return Spelling(python, " ".join(part.flags for part in parts))


def _model_options(spec: Specification) -> dict[str, str]:
    """Return the options of `fit` that are text, without those that are as usual."""
    options = {name: getattr(spec, name) for name in ("variance", "correlation", "weights", "method")}
    return {name: value for name, value in options.items() if value and (name, value) != ("method", "reml")}


def _string_literal(value: str) -> str:
    """Return a Python string in double quotes, which reads better around labels in single ones."""
    return json.dumps(value, ensure_ascii=False) if value.isprintable() else repr(value)


def _shift_calls(fit: FitRecord, shifts: Sequence[Shift]) -> Iterator[str]:
    """Yield a call of `downweight` for each run of rows, or of levels of one factor."""
    for factor, own in itertools.groupby(shifts, lambda shift: shift.factor):
        if factor is None:
            yield f"downweight({_rows_argument(fit, [shift.rows[0] for shift in own])})"
        else:
            levels = {factor: [shift.label for shift in own]}
            yield f"downweight(levels={levels!r})"


def _shift_flags(shifts: Sequence[Shift], row_labels: Any) -> list[str]:
    return [
        flag("downweight", row_labels[shift.rows[0]])
        if shift.factor is None
        else flag("downweight-level", f"{shift.factor}={shift.label}")
        for shift in shifts
    ]


def _rows_argument(fit: FitRecord, positions: Sequence[int]) -> str:
    """Return the Python for a list of rows: their labels where those read well, and else their positions."""
    index, places = fit.data.index, [int(position) for position in positions]
    if not index.is_unique:
        return repr(places)
    labels = index[places].tolist()
    if all(type(label) in (str, int) for label in labels) and len(labels) <= _MOST_NAMED_ROWS:
        return repr(labels)
    return f"data.index[{places}]"
