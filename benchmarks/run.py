"""Time lmmresid and its peers side by side, one thread each, and print the ratios.

    python benchmarks/run.py [CASE ...]

It needs R with lme4, nlme and mlmRev, and for lme-python and mixedlm-rs the `benchmark` extra. Our time is
the default `diagnose` per replicate; a peer's is one bare refit. The floor is drawing the normal variates and
sorting them once. The expected time is what lmmresid forecasts from the design alone.
"""

import argparse
import os
import platform
import statistics
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

for variable in (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "RAYON_NUM_THREADS",
    "POLARS_MAX_THREADS",
):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import peers  # noqa: E402
from cases import CASES, Case  # noqa: E402

import lmmresid as lr  # noqa: E402
from lmmresid.engine import expected_seconds  # noqa: E402

HAS_EXTRA = all(map(find_spec, ["lme_python", "mixedlm_rs"]))


def median_seconds(work: Callable[[], object], runs: int = 3) -> float:
    """Return the median processor time of several runs."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def floor(fit: lr.Fit) -> float:
    """Return the seconds that it takes to draw and sort the normal variates of one replicate."""
    draws = fit.n_obs + sum(table.size for table in fit.random_effects().values())
    count, rng = max(10, 2_000_000 // draws), np.random.default_rng(1)
    return median_seconds(lambda: rng.standard_normal((count, draws)).sort(axis=1)) / count


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def measure(name: str, case: Case, folder: Path) -> str:
    """Return the rows of the table for one case, one for each peer."""
    path = folder / f"{name}.csv"
    data = peers.load(case, path)

    def fitted() -> lr.Fit:
        return lr.fit(case.formula, data, **case.options)

    fit = fitted()
    if case.n_sim:
        ours = (
            median_seconds(
                lambda: lr.diagnose(fit, n_sim=case.n_sim, rng=1, n_jobs=1, progress=False), case.runs
            )
            / case.n_sim
        )
    else:
        ours = median_seconds(lambda: fitted().residuals(scale="studentized"), case.runs)
    timers = {
        "lme4": lambda: peers.lme4(case, path),
        "lme4 fit": lambda: peers.lme4_fit(case, path),
        "nlme": lambda: peers.nlme(case, path, fit),
        "eigh": lambda: peers.eigh(case),
    }
    theirs = {case.peer: timers[case.peer]()} if case.peer else {}
    if case.python_formula and HAS_EXTRA:
        theirs["lme-python"] = peers.lme_python(case, data)
    if case.statsmodels:
        theirs["statsmodels"] = peers.mixed_lm("statsmodels.formula.api", case, data, fit)
    if case.statsmodels and HAS_EXTRA:
        theirs["mixedlm-rs"] = peers.mixed_lm("mixedlm_rs", case, data, fit)
    over_floor = f"{ours / floor(fit):.1f}x" if case.n_sim else ""
    expected = (
        duration(expected_seconds(fit._record.batch, case.n_sim).total(case.n_sim) / case.n_sim)
        if case.n_sim
        else ""
    )
    lines, lead = [], f"| {case.title} | {fit.n_obs:,} | {duration(ours)} | {expected} | {over_floor}"
    for peer, seconds in theirs.items():
        ratio = seconds / ours
        lines.append(f"{lead} | {peer} | {duration(seconds)} | {ratio:,.{1 if ratio < 20 else 0}f}x |")
        lead = "| | | | |"
    return "\n".join(lines) or f"{lead} | | | |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"unknown case {', '.join(unknown)}")
    packages = "; ".join(
        f"{name} {version(name)}"
        for name in ("numpy", "scipy", "statsmodels", *(["lme-python", "mixedlm-rs"] if HAS_EXTRA else []))
    )
    print(f"{platform.machine()}, Python {platform.python_version()}; {packages}; {peers.r_versions()}\n")
    print("| Case | Rows | lmmresid | Expected | Over the floor | Peer | Peer's refit | Ratio |")
    print("|---|--:|--:|--:|--:|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(measure(name, CASES[name], Path(folder)), flush=True)


if __name__ == "__main__":
    main()
