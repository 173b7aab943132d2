"""Bootstrap a fit once, draw a band for every check, and give one verdict."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from lmmresid._arrays import Floats, Ints
from lmmresid._parallel import Streams, one_blas_thread
from lmmresid.bands import check_level, enclose
from lmmresid.diagnostics.bootstrap import Bootstrap, Simulation, simulate
from lmmresid.diagnostics.checks import Wanted, listed, select
from lmmresid.diagnostics.checks.interval import ResidualInterval
from lmmresid.diagnostics.probe import Outcome, Probe, widened
from lmmresid.diagnostics.results import Check, Diagnosis
from lmmresid.diagnostics.verdict import comparable, joint_p_value
from lmmresid.errors import ConvergenceWarning, LmmresidError
from lmmresid.model import Fit, as_fit


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    n_sim: int
    alpha: float
    band: str
    checks: list[Wanted]
    time: str | None
    streams: Streams
    n_jobs: int | None = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        check_level(self.n_sim, self.alpha, self.band)

    @property
    def check_names(self) -> list[str]:
        return [one if isinstance(one, str) else getattr(one, "__name__", "statistic") for one in self.checks]


def diagnose(
    fit: Any,
    *,
    n_sim: int = 10_000,
    alpha: float = 0.05,
    band: str = "exact",
    checks: Wanted | Iterable[Wanted] | None = None,
    time: str | None = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Say whether a fit's residuals are acceptable, with a false-alarm rate of `alpha`.

    `fit` is a `Fit`, or a statsmodels MixedLM, OLS or WLS result. It is refitted to `n_sim` responses
    simulated from it. `checks` takes names, "default", and functions of the residuals. `time` names a
    column, or "time | subject", for the autocorrelation check. One `rng` seed gives one result, whatever
    `n_jobs` is.
    """
    settings = Settings(n_sim, alpha, band, listed(checks), time, Streams(rng), n_jobs, progress)
    result = run(as_fit(fit), settings)
    if result.n_failed:
        message = f"{result.n_failed} of {n_sim:,} refits did not converge and were left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def run(fit: Fit, settings: Settings, bootstrap: Callable[..., Bootstrap] = Bootstrap) -> Diagnosis:
    with one_blas_thread():
        wanted, skipped = select(fit, settings.checks, settings.time)
        if not wanted:
            raise _nothing_to_check(skipped)
        probes = list({**wanted, ResidualInterval.name: ResidualInterval()}.values())
        simulation = simulate_checks(fit, probes, settings, bootstrap)
        tasks = list(zip(probes, simulation.curves, simulation.observed, strict=True))
        for index, count in sorted(simulation.abandoned.items(), reverse=True):
            skipped[tasks.pop(index)[0].name] = (
                f"{count:,} of its own {settings.n_sim:,} refits did not converge"
            )
        judged = [_judge(fit, settings, *task) for task in tasks]

    results = {check.name: check for check, _ in judged}
    orders = {check.name: order for check, order in judged if check.name in wanted and order is not None}
    pinned = [name for name in results if name in wanted and name not in orders]
    skipped |= dict.fromkeys(pinned, "its values are fixed by the design, whatever the data")
    if not orders:
        raise _nothing_to_check(skipped)
    options = {
        "checks": None if settings.checks == ["default"] else settings.check_names,
        "time": settings.time,
    }
    return Diagnosis(
        fit=fit,
        checks={name: results[name] for name in orders},
        skipped=skipped,
        p_value=joint_p_value(list(orders.values()), [results[name].p_value for name in orders]),
        outliers=_outliers(fit, results[ResidualInterval.name], results.get("conditional_qq")),
        alpha=settings.alpha,
        band=settings.band,
        n_sim=settings.n_sim,
        n_singular=simulation.n_singular,
        n_failed=simulation.n_failed,
        seed=settings.streams.seed,
        _interval=results[ResidualInterval.name],
        _options={name: value for name, value in options.items() if value is not None},
    )


def simulate_checks(
    fit: Fit, probes: list[Probe], settings: Settings, bootstrap: Callable[..., Bootstrap] = Bootstrap
) -> Simulation:
    if not fit.converged:
        raise LmmresidError("The fit did not converge, so there is no model to simulate. Try a simpler one.")
    simulation = simulate(
        fit._batch,
        probes,
        settings.n_sim,
        settings.streams,
        n_jobs=settings.n_jobs,
        progress=settings.progress,
        dtypes=[probe.dtype for probe in probes],
        dispensable=[index for index, probe in enumerate(probes) if probe.dispensable],
        bootstrap=bootstrap,
    )
    check_level(settings.n_sim - simulation.n_failed, settings.alpha)
    return simulation


def _judge(
    fit: Fit, settings: Settings, probe: Probe, values: Floats, observed: Floats
) -> tuple[Check, Ints | None]:
    """The check, and how extreme each curve is in it; None if the curves cannot differ."""
    curves, varies = comparable(probe, values, settings.n_jobs)
    band = enclose(curves, settings.alpha, settings.band)
    lower, upper = widened(band.lower, band.upper, observed, band.outside)
    expected = curves.simulated.mean(axis=1, dtype=float)
    outcome = Outcome(dataclasses.replace(band, lower=lower, upper=upper), observed, expected, settings.alpha)
    check = probe.judge(fit, outcome)
    if fit._data.attrs.get("synthetic"):  # a panel can be drawn on its own, without the fit's heading
        panel = dataclasses.replace(check._panel, x_label=f"{check._panel.x_label} (synthetic data)")
        check = dataclasses.replace(check, _panel=panel)
    return check, curves.as_extreme if varies else None


def _outliers(fit: Fit, interval: Check, qq: Check | None) -> pd.DataFrame:
    """The rows outside the interval, worst first."""
    design, batch, points = fit._design, fit._batch, interval._panel.points
    assert points.rows is not None
    rows = points.rows[points.outside][np.argsort(-np.abs(points.y[points.outside]), kind="stable")]
    outside_qq = pd.array([None] * len(rows), dtype="boolean")
    if qq is not None and qq._panel.points.rows is not None:
        outside_qq = np.isin(rows, qq._panel.points.rows[qq._panel.points.outside])  # type: ignore[assignment]
    columns = {
        "response": design.y[rows],
        "fitted": batch.fitted_conditional[rows, 0],
        "studentized": batch.studentized_conditional[rows, 0],
        "outside_qq": outside_qq,
    }
    source = fit._data.iloc[design.rows[rows]]
    groups = {
        f"{name} (data)" if name in columns else name: source[label].to_numpy()
        for label in source.columns
        if (name := str(label)) in design.group_columns
    }
    return pd.DataFrame(groups | columns, index=source.index)


def _nothing_to_check(skipped: dict[str, str]) -> LmmresidError:
    reasons = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
    return LmmresidError(f"None of the checks can be made for this model ({reasons}).")
