"""Estimate how often the checks raise a false alarm."""

import hashlib
import os
import time as clock
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmresid.bands import enclose
from lmmresid.calibration.checkpoint import Checkpoint, Counts, load_checkpoint
from lmmresid.calibration.paper_designs import PUBLISHED_ALPHA, PaperDesign, designs_by_name
from lmmresid.core.arguments import MOST_DATASETS, checked_count
from lmmresid.core.array_types import Floats
from lmmresid.core.progress import with_progress
from lmmresid.core.seeds import Streams
from lmmresid.core.slices import chunks
from lmmresid.core.workers import run_tasks
from lmmresid.design import Specification
from lmmresid.diagnostics.assessment import assess
from lmmresid.diagnostics.checks import LATEST_RULES, family_and_argument, select
from lmmresid.diagnostics.data.rounding import Rounding, rounding_of
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.diagnostics.settings import Settings
from lmmresid.errors import ConvergenceWarning, LmmresidError, unknown_name, warn
from lmmresid.model import FitRecord, fit_model

_BANDS = ("exact", "rank", "bisection")
_DATASETS_PER_TASK = 5  # checkpoints count finished tasks, so another number would resume them wrongly
_SECONDS_BETWEEN_SAVES = 2.0  # trades the work that a crash loses against the time spent writing


def false_alarm_rates(
    fit: FitRecord | None,
    designs: Iterable[str] | None,
    n_datasets: int,
    asked: Settings,
    checkpoint: str | os.PathLike[str] | None,
    *,
    seed_is_given: bool,
) -> pd.DataFrame:
    """Return the rates by design and check, for a fit or else for the paper's designs.

    Unless the seed is given, a study that resumes takes that of its checkpoint.
    """
    n_datasets = checked_count("n_datasets", n_datasets, 1, MOST_DATASETS)
    if fit is not None and designs is not None:
        raise LmmresidError("Give either a fitted model or the paper's designs, not both.")
    earlier = None if checkpoint is None else load_checkpoint(checkpoint)
    rules = earlier.version if earlier else LATEST_RULES
    first_rules = rules == 1
    rounding = None if first_rules and asked.rounding == "auto" else asked.rounding
    sources = _paper_sources(designs) if fit is None else [_own_source(fit, rounding)]
    if fit is None and rounding not in ("auto", None):
        raise LmmresidError("The paper's designs are not rounded. Give a fitted model to study rounding.")
    select(sources[0].fit, asked.checks, asked.time, rules=rules)

    streams = Streams(earlier.settings.get("seed")) if earlier and not seed_is_given else asked.streams
    seed = streams.seed if streams.seed is not None else int(streams[0].integers(2**62))
    # The data sets share the workers and one progress bar.
    each = replace(
        asked,
        band="rank_length" if first_rules else "exact",
        rounding=rounding if sources[0].rounding else None,
        n_jobs=1,
        progress=False,
        rules=rules,
    )
    settings = {
        "designs": [source.fingerprint for source in sources],
        "n_datasets": int(n_datasets),
        "n_sim": int(asked.n_sim),
        "alpha": float(asked.alpha),
        "checks": each.check_names,
        "time": asked.time,
        "rounding": rounding if isinstance(rounding, str | None) else float(rounding),
        "seed": seed,
    }
    state = earlier or Checkpoint(settings)
    if differing := [name for name in settings if state.settings.get(name) != settings[name]]:
        raise LmmresidError(
            f"The checkpoint {checkpoint} belongs to a study with other settings ({', '.join(differing)}). "
            "Repeat those to resume it, or choose another file name."
        )
    parts = [range(part.start, part.stop) for part in chunks(n_datasets, _DATASETS_PER_TASK)]
    tasks = [_Task(source, numbers) for source in sources for numbers in parts]
    _run_and_save(
        _Trials(each, seed),
        tasks[state.tasks_done :],
        state,
        checkpoint,
        n_jobs=asked.n_jobs,
        progress=asked.progress,
    )
    return _rate_table(state, sources)


@dataclass(frozen=True, eq=False)
class _Source:
    """Where data sets come from: a design of the paper, or else the fitted model itself."""

    name: str
    fit: FitRecord
    paper: PaperDesign | None
    rounding: Rounding | None = None

    def response(self, rng: np.random.Generator) -> Floats:
        """Return a new response from the correct model, rounded as the data were."""
        if self.paper:
            return self.paper.response(rng)
        batch, problem = self.fit.batch, self.fit.problem
        (noise,) = Recipe.of(batch, rounding=self.rounding).draw([1], rng)
        return problem.unweighted(problem.X @ batch.beta + noise)[:, 0]

    @property
    def fingerprint(self) -> str:
        """The text by which a checkpoint knows this source. Stored files hold it, so it cannot change."""
        if self.paper:
            return self.name
        design, spec = self.fit.design, self.fit.spec
        data = hashlib.sha256(np.float32(design.y - design.y.mean()).tobytes()).hexdigest()[:16]
        return (
            f"{spec.formula}; {spec.variance}; {spec.correlation}; {spec.method}; {self.fit.loglik:.4f}; "
            f"{data}"
        )


class _Task(NamedTuple):
    """Some data sets of one source, by their numbers."""

    source: _Source
    numbers: range


@dataclass(frozen=True, eq=False)
class _Trials:
    """The work that is sent to a worker: simulate a task's data sets, and count their false alarms."""

    settings: Settings
    seed: int

    def __call__(self, task: _Task) -> Counts:
        counts: Counts = {}
        for number in task.numbers:
            for check, p_values in self._p_values(task.source, number).items():
                own = counts.setdefault(check, dict.fromkeys(["n_datasets", *p_values], 0))
                own["n_datasets"] += 1
                for band, p_value in p_values.items():
                    own[band] += p_value <= self.settings.alpha
        return counts

    def _p_values(self, source: _Source, number: int) -> dict[str, dict[str, float]]:
        """Return the p-values of one data set by check and band, and none if `diagnose` would refuse it."""
        # Keyed by the design's name, so that a design gives the same result alone as among others.
        rng = np.random.default_rng([self.seed, zlib.crc32(source.name.encode()), number])
        try:
            fit = source.fit.with_response(source.response(rng), warns=False)
            found = assess(fit, replace(self.settings, streams=Streams(rng)))
        except LmmresidError:
            return {}
        # In a checkpoint of version 1, the column "exact" counts the rank length band.
        methods = {band: band for band in _BANDS} | {"exact": self.settings.band}
        p_values = {}
        for name, ranked in found.checks.items():
            p_values[name] = {band: enclose(ranked.curves, methods[band]).p_value for band in _BANDS}
        return p_values | {"joint": {"exact": found.p_value(self.settings.band)}}


def _own_source(fit: FitRecord, rounding: str | float | None) -> _Source:
    return _Source("fit", fit, None, rounding_of(fit.design, fit.batch, rounding))


def _paper_sources(designs: Iterable[str] | None) -> list[_Source]:
    """Return the paper's designs whose names start with one of `designs`, or else all of them."""
    known = designs_by_name()
    chosen = []
    for start in [designs] if isinstance(designs, str) else designs or ["balanced", "unbalanced"]:
        names = [name for name in known if f"{name}-".startswith(f"{start}-")]
        if not names:
            raise unknown_name("design", start, known)
        chosen += names
    papers = [known[name] for name in dict.fromkeys(chosen)]
    return [_Source(one.name, fit_model(Specification(one.formula), one.table()), one) for one in papers]


def _run_and_save(
    trials: _Trials,
    tasks: list[_Task],
    state: Checkpoint,
    path: str | os.PathLike[str] | None,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> None:
    """Run the tasks and add their counts to `state`, saving it now and then and on any exit."""

    def save() -> float:
        if path is not None:
            state.save(path)
        return clock.monotonic()

    saved = save()
    results = run_tasks(trials, tasks, n_jobs=n_jobs)
    sizes = [len(task.numbers) for task in tasks]
    try:
        for counts, task in zip(with_progress(results, sizes, "data sets", progress), tasks, strict=True):
            state.add(task.source.name, counts)
            if clock.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                saved = save()
    finally:
        save()


def _rate_table(state: Checkpoint, sources: list[_Source]) -> pd.DataFrame:
    """Return the rates by design and check, with a warning for data sets that could not be checked."""
    rows = []
    for source in sources:
        counts, wanted = state.counts[source.name], state.settings["n_datasets"]
        if refused := wanted - counts.get("joint", {}).get("n_datasets", 0):
            warn(
                f"{refused} of {wanted} data sets of {source.name} could not be checked, and are left out.",
                ConvergenceWarning,
            )
        published = (
            source.paper.published if source.paper and state.settings["alpha"] == PUBLISHED_ALPHA else {}
        )
        for check in sorted(counts, key=lambda name: name == "joint"):  # the verdict last
            total = counts[check]["n_datasets"]
            rates = [counts[check].get(band, np.nan) / total for band in _BANDS]
            family, _ = family_and_argument(check)  # a checkpoint has only names, such as "random_qq[group]"
            rows.append((source.name, check, total, *rates, published.get(family, np.nan)))
    table = pd.DataFrame(rows, columns=["design", "check", "n_datasets", *_BANDS, "published"])
    table.attrs = {name: state.settings[name] for name in ("n_sim", "alpha", "seed")}
    return table if sources[0].paper else table.drop(columns="published")
