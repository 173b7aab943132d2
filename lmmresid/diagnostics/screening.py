"""Check one design against many response columns."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from lmmresid.core.arguments import chosen, one_or_several
from lmmresid.core.array_types import Floats
from lmmresid.core.backticks import quoted
from lmmresid.core.progress import with_progress
from lmmresid.core.slices import chunks
from lmmresid.core.workers import run_tasks
from lmmresid.design import Columns, Design, Specification, build_design
from lmmresid.design.response import response_scale
from lmmresid.diagnostics.bootstrap import Bootstrap, Tile, failed_refits_note
from lmmresid.diagnostics.checks import family_and_argument, select
from lmmresid.diagnostics.data.field import Field
from lmmresid.diagnostics.data.timeline import Timeline
from lmmresid.diagnostics.settings import Settings
from lmmresid.diagnostics.statistic import CheckStatistic
from lmmresid.diagnostics.verdict import diagnose_quietly
from lmmresid.engine import Batch, Problem
from lmmresid.errors import DataWarning, LmmresidError, unknown_name, warn
from lmmresid.formula.roles import NUMBER
from lmmresid.formula.syntax import QUOTED, names_in, split
from lmmresid.io.cells.censoring import is_censored
from lmmresid.model import FitRecord, fit_design
from lmmresid.model.cautions import warnings_about

_COLUMNS_PER_TASK = 8  # enough to share a design, and few enough to spread over the workers
_COLUMNS_PER_LINEAR_TASK = 64  # these share one simulation
_SHARED_CELLS = 20_000_000  # 160 MB for each array of a shared simulation
_MOST_DESIGNS = 4  # kept at once, each with its simulation
_DOT = re.compile(rf"({QUOTED})|(?<![\w.])\.(?![\w.])")
_NUMBER = r"\s*[-+−]?[\d.,]+([eE][-+]?\d+)?"  # such as 1,200
_TABLE = [
    "n_obs",
    "p_value",
    "passed",
    "p_adjusted",
    "passed_adjusted",
    "failed_checks",
    "outliers",
    "note",
    "error",
]


def response_and_model(formula: str) -> tuple[str, str]:
    """Return the left side of a formula with its dot for the response, and the model with 0 on its left."""
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or (sides[0] and _with_response(sides[0], "") == sides[0]):
        raise LmmresidError(
            f'Write "~ x + (1 | g)", or "log(.) ~ ..." with a dot for the response, not {formula!r}.'
        )
    return sides[0] or ".", f"0 ~ {sides[1]}"


def screen_responses(
    spec: Specification,
    frame: pd.DataFrame,
    response: str,
    responses: Iterable[str] | None,
    settings: Settings,
    adjust: str,
) -> pd.DataFrame:
    """Return a verdict for each of the `responses`, which in turn take the place of the dot in `response`."""
    adjustment = chosen("adjustment", adjust, {"bh": _benjamini_hochberg, "holm": _holm})
    names = _given_responses(frame, responses)
    plan = _make_plan(spec, response, settings, frame, names or [])
    names = _numeric_columns(frame, plan.columns) if names is None else names
    if not names:
        raise LmmresidError("There is no response to screen: the model uses every numeric column.")
    needed = [name for name in frame.columns if str(name) in plan.columns]
    # The columns share the workers and one progress bar.
    each = dataclasses.replace(settings, time=plan.time_option, n_jobs=1, progress=False)
    job = _Job(spec, response, each, needed)
    size = _COLUMNS_PER_LINEAR_TASK if plan.is_linear else _COLUMNS_PER_TASK
    parts = [names[part] for part in chunks(len(names), size)]
    tasks = [(part, frame[list(dict.fromkeys([*needed, *part]))]) for part in parts]
    results = with_progress(
        run_tasks(job, tasks, n_jobs=settings.n_jobs),
        list(map(len, parts)),
        "columns",
        settings.progress,
    )
    table = pd.DataFrame(
        [row for rows in results for row in rows], index=pd.Index(names, name="response"), columns=_TABLE
    )
    table.attrs = {
        "seed": settings.streams.seed,
        "n_sim": settings.n_sim,
        "alpha": settings.alpha,
        "adjust": adjust,
        "time": str(plan.time) if plan.time else None,
        "coordinates": str(plan.field) if plan.field else None,
    }
    table = table.astype({"n_obs": "Int64", "p_value": float})
    ascending = table["p_value"].reset_index(drop=True).dropna().sort_values()
    adjusted = np.full(len(table), np.nan)
    adjusted[ascending.index] = np.minimum(adjustment(ascending.to_numpy()), 1)
    table["p_adjusted"] = adjusted
    return _with_verdicts(table, settings)


def _with_verdicts(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Return the table with its verdicts, and warn if the replicates are too few for any to fail."""
    for verdict, p_value in (("passed", "p_value"), ("passed_adjusted", "p_adjusted")):
        table[verdict] = (table[p_value] > settings.alpha).astype("boolean").mask(table[p_value].isna())
    tested = table["p_value"].count()
    at_floor = table["p_value"] < 1.5 / (settings.n_sim + 1)  # between the least p-value and the next
    if tested > 1 and table["passed_adjusted"][at_floor].any():
        warn(
            f"With {settings.n_sim:,} replicates and {tested:,} columns, even the smallest possible "
            "p-value passes after adjustment. To single out one bad column, use "
            f"n_sim={int(2 * tested / settings.alpha)} or more.",
            DataWarning,
        )
    return table


@dataclass(frozen=True, eq=False)
class _Plan:
    """What all responses share. `columns` are the headers that the model and the checks use."""

    columns: set[str]
    time: Timeline | None
    field: Field | None
    is_linear: bool

    @property
    def time_option(self) -> str | bool | None:
        """The `time=` that gives every response this time, whichever of its rows are missing."""
        if self.time is None:
            return False
        return None if self.time.source == "model" else f"{self.time.name} | {self.time.group.written or 1}"


def _make_plan(
    spec: Specification, response: str, settings: Settings, frame: pd.DataFrame, responses: list[Any]
) -> _Plan:
    """Return the plan from a fit to noise, which meets the model's faults now and not once per column."""
    design, columns = build_design(spec, frame), Columns(frame)
    columns.protect(_with_response(response, "(1 + 0)"), NUMBER)
    arguments = [family_and_argument(name)[1] or "" for name in settings.check_names]
    used = {*design.columns, *columns.names, *_names_in_all([str(settings.time or ""), *arguments])}
    hidden = [name for name in responses if str(name) not in used]

    noise = settings.streams[0].standard_normal(len(design.y))
    design = dataclasses.replace(design, y=noise + design.offset)
    problem = Problem(design, reml=spec.method == "reml")
    fit = fit_design(spec, frame.drop(columns=hidden), design, problem, warns=False)
    selection = select(fit, settings.checks, settings.time)
    time, places = selection.timeline, selection.field
    if time and time.source != "model":
        used |= _names_in_all([time.name, time.group.written])
    if places:
        used |= _names_in_all(places.names)
    return _Plan(columns=used, time=time, field=places, is_linear=problem.likelihood.size == 0)


def _names_in_all(texts: Iterable[str]) -> set[str]:
    return {name for text in texts if text for name in names_in(text)}


@dataclass(frozen=True, eq=False)
class _SharedDesign:
    """What the responses with the same missing values share. `memory` keeps a linear model's replicates."""

    design: Design
    problem: Problem
    memory: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Job:
    """The work of screening some columns, which is sent to the workers.

    Every column uses the same random streams, so its result is that of `diagnose` with the same seed.
    """

    spec: Specification
    response: str
    settings: Settings
    # Beside these columns a fit sees only its response, and so can take no other for a place.
    needed: list[Any]

    def __call__(self, task: tuple[Sequence[Any], pd.DataFrame]) -> list[dict[str, Any]]:
        names, frame = task
        designs: dict[bytes, _SharedDesign] = {}
        return [self._row(name, frame[list(dict.fromkeys([*self.needed, name]))], designs) for name in names]

    def _row(self, name: Any, frame: pd.DataFrame, designs: dict[bytes, _SharedDesign]) -> dict[str, Any]:
        """Return one response's row of the table. A response that is refused gets the error in its row."""
        try:
            fit, memory = self._fit(name, frame, designs)
            shares = fit.n_covariance_parameters == 0 and fit.n_obs * self.settings.n_sim <= _SHARED_CELLS
            bootstrap = partial(_SharedBootstrap, memory=memory) if shares else Bootstrap
            result = diagnose_quietly(fit, self.settings, bootstrap)
        except LmmresidError as error:
            return {"failed_checks": [], "outliers": [], "note": "", "error": str(error)}
        notes = [message for _, message in warnings_about(fit.spec, fit.design, fit.batch)]
        if result.n_failed:
            notes.append(failed_refits_note(result.n_failed, brief=True))
        return {
            "n_obs": fit.n_obs,
            "p_value": result.p_value,
            "failed_checks": [name for name, check in result.checks.items() if not check.passed],
            "outliers": result.outliers.index.tolist(),
            "note": " ".join(notes),
            "error": "",
        }

    def _fit(
        self, name: Any, frame: pd.DataFrame, designs: dict[bytes, _SharedDesign]
    ) -> tuple[FitRecord, dict[Any, Any]]:
        """Return a column's fit, and the store of simulations for its design.

        Columns with the same missing values share a design, unless a variance function adapts it.
        """
        response = _with_response(self.response, quoted(str(name)))
        spec = dataclasses.replace(self.spec, formula=response + self.spec.formula.removeprefix("0"))
        columns = Columns(frame)
        protected = columns.protect(response, NUMBER)
        pattern = b"".join(gaps.tobytes() for gaps in columns.incomplete().values())
        if pattern not in designs or spec.variance:
            if len(designs) >= _MOST_DESIGNS:
                del designs[
                    next(key for key in designs if key)
                ]  # the oldest, but not that of complete columns
            design = build_design(spec, frame)
            designs[pattern] = _SharedDesign(design, Problem(design, reml=spec.method == "reml"))
        shared = designs[pattern]
        columns.select(shared.design.rows)
        design = dataclasses.replace(
            shared.design,
            response=columns.restore(protected),
            y=columns.numbers(protected),
            scale=response_scale(protected, columns),
        )
        return fit_design(spec, frame, design, shared.problem, warns=False), shared.memory


@dataclass(frozen=True, eq=False)
class _SharedBootstrap(Bootstrap):
    """A bootstrap that simulates once for all columns, as a linear model's residuals are free of β and σ."""

    memory: dict[Any, Any] = field(default_factory=dict)

    def __call__(self, task: tuple[int, int]) -> list[Tile]:
        if not self.recipe.is_plain:  # each column has its own steps and its own dropout
            return super().__call__(task)
        if task not in self.memory:
            standard = dataclasses.replace(self.recipe, sigma=1.0, beta=0 * self.recipe.beta)
            batches = dataclasses.replace(self, recipe=standard).replicates(*task)
            self.memory[task] = [(batch, {}) for batch in batches]
        return [self._tile(batch, curves) for batch, curves in self.memory[task]]

    def _tile(self, standard: Batch, shared: dict[str, Floats]) -> Tile:
        """Return this column's curves from replicates with β = 0 and σ = 1. `shared` keeps pivotal ones."""
        own = standard.moved(self.recipe.beta, self.recipe.sigma)
        curves = []
        for statistic in cast(Sequence[CheckStatistic], self.statistics):
            if statistic.pivotal and statistic.key not in shared:
                shared[statistic.key] = statistic(standard)
            curves.append(shared[statistic.key] if statistic.pivotal else statistic(own))
        return Tile(curves, status=np.zeros(len(standard)))


def _with_response(template: str, name: str) -> str:
    """Return the template with `name` in place of each dot that stands for the response."""
    return _DOT.sub(lambda match: match[1] or name, template)


def _given_responses(frame: pd.DataFrame, responses: Iterable[str] | None) -> list[Any] | None:
    """Return the named responses, each once, or None if none were named."""
    if responses is None:
        return None
    names = list(dict.fromkeys(one_or_several(responses)))
    for name in names:
        if name not in frame.columns:
            raise unknown_name("column", name, frame.columns)
    return names


def _numeric_columns(frame: pd.DataFrame, used: set[str]) -> list[Any]:
    """Return the headers of the columns of numbers that are not `used`."""
    taken = {*used, frame.index.name}
    return [name for name in frame.columns.unique() if str(name) not in taken and _holds_numbers(frame[name])]


def _holds_numbers(column: "pd.Series[Any]") -> bool:
    """Return whether it mostly holds numbers. One with "<0.5" mixed in is to be reported, not passed over."""
    if isinstance(column, pd.DataFrame):  # its header repeats, which the fit will report
        return True
    if pd.api.types.is_numeric_dtype(column):
        return not pd.api.types.is_bool_dtype(column)
    if not (pd.api.types.is_object_dtype(column) or pd.api.types.is_string_dtype(column.dtype)):
        return False
    if column.isna().all():
        return True
    texts = column.dropna().astype(str)
    censored = list(filter(is_censored, texts.unique()))
    return bool((texts.str.fullmatch(_NUMBER) | texts.isin(censored)).mean() > 0.5)


def _holm(ascending: Floats) -> Floats:
    """Return Holm's adjustment of sorted p-values, which may exceed one."""
    return np.maximum.accumulate(ascending * np.arange(len(ascending), 0, -1))


def _benjamini_hochberg(ascending: Floats) -> Floats:
    """Return Benjamini and Hochberg's adjustment of sorted p-values."""
    ranks = np.arange(1, len(ascending) + 1)
    return np.minimum.accumulate((ascending * len(ascending) / ranks)[::-1])[::-1]
