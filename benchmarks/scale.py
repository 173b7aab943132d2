"""How time and memory grow, on synthetic data.

    python benchmarks/scale.py [rows | memory | million | cores | dask | screen]

Each measurement runs in a fresh process, so that its peak memory and its workers are its own.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from synthetic_data import visits

import lmmresid as lr

SLOPES = "y ~ arm * time + (time | subject)"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_memory() -> str:
    """On Linux, which counts in kilobytes."""
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def rows() -> None:
    for subjects in (125, 125, 1_250, 12_500):  # the first run pays for the imports
        data = visits(subjects, each=8)
        taken = seconds(lambda data=data: lr.diagnose(lr.fit(SLOPES, data), n_sim=1_000, rng=1, n_jobs=1))
        print(f"{len(data):,} rows, fit and 1,000 replicates, one core: {taken:.2f} s, {peak_memory()}")


def memory() -> None:
    fit = lr.fit(SLOPES, visits(12_500, each=8))
    taken = seconds(lambda: lr.diagnose(fit, rng=1, n_jobs=1))
    print(f"100,000 rows in 12,500 subjects, 10,000 replicates, one core: {taken:.0f} s, {peak_memory()}")


def million() -> None:
    data = visits(125_000, each=8)
    taken = seconds(lambda: lr.fit(SLOPES, data).residuals(scale="studentized"))
    print(f"A million rows, fit and studentized residuals: {taken:.1f} s, {peak_memory()}")


def _diagnosed(fit: lr.Fit, n_sim: int, jobs: int) -> float:
    lr.diagnose(fit, n_sim=19)
    return seconds(lambda: lr.diagnose(fit, n_sim=n_sim, rng=1, n_jobs=jobs))


def cores() -> None:
    """Beside the speed-up, the most that the machine allows: that of two separate serial runs at once."""
    ovary, cycle = lr.load_dataset("ovary"), "follicles ~ Time + (1 | Mare)"
    arma = lr.fit(cycle, ovary, correlation="arma(visit | Mare, p=1, q=1)")
    runs = [
        ("Orthodont", lr.fit("distance ~ age + (age | Subject)", lr.load_dataset("orthodont")), 2_000),
        ("Ovary with AR(1)", lr.fit(cycle, ovary, correlation="ar1(visit | Mare)"), 30_000),
        ("4,000 rows with slopes", lr.fit(SLOPES, visits(500, each=8)), 10_000),
        ("Ovary with ARMA", arma, 3_000),
        ("Ovary with ARMA", arma, 10_000),
    ]
    for name, fit, n_sim in runs:
        rounds = [[_apart(fit, n_sim, *how) for how in ((1, 1), (2, 1), (1, 2))] for _ in range(3)]
        one, two, both = np.median(rounds, axis=0)
        print(
            f"{name}, {n_sim:,} replicates: {one:.2f} s; on two cores {one / two:.2f}x, of at most "
            f"{2 * one / both:.2f}x"
        )


def _apart(fit: lr.Fit, n_sim: int, jobs: int, copies: int) -> float:
    """In new processes, so that starting workers is paid for each time."""
    with ProcessPoolExecutor(copies, multiprocessing.get_context("spawn")) as pool:
        return float(
            np.mean(
                [run.result() for run in [pool.submit(_diagnosed, fit, n_sim, jobs) for _ in range(copies)]]
            )
        )


def dask() -> None:
    """A local cluster of two processes, which is running before the clock starts."""
    from distributed import Client
    from joblib import parallel_config

    fit = lr.fit(SLOPES, visits(500, each=8))
    ratios = []
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        for _ in range(4):  # in the first round the workers import
            alone = _diagnosed(fit, 10_000, 1)
            with parallel_config(backend="dask"):
                ratios.append(alone / _diagnosed(fit, 10_000, -1))
    print(f"4,000 rows with slopes, 10,000 replicates: on a local Dask cluster {np.median(ratios[1:]):.2f}x")


def screen() -> None:
    rng = np.random.default_rng(2012)
    batch = np.repeat(np.arange(20), 5)
    values = rng.normal(size=(100, 1_000)) + rng.normal(size=(20, 1_000))[batch]
    values[rng.uniform(size=values.shape) < 0.02] = np.nan
    data = pd.DataFrame(values).add_prefix("m").assign(batch=batch, dose=rng.uniform(size=100))
    for jobs in (1, 2):
        start = time.perf_counter()
        table = lr.screen("~ dose + (1 | batch)", data, n_sim=2_000, rng=1, n_jobs=jobs)
        print(
            f"1,000 responses of 100 rows with 2% missing, 2,000 replicates, n_jobs={jobs}: "
            f"{time.perf_counter() - start:.0f} s; {(~table['passed']).mean():.1%} fail alone"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rows, memory, million, cores, dask, screen)}
    for name in sys.argv[1:] or parts:
        process = multiprocessing.get_context("spawn").Process(target=parts[name])
        process.start()
        process.join()
