"""Run independent, seeded tasks on any number of workers with the same results."""

import secrets
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from lmmresid.errors import LmmresidError

Task = TypeVar("Task")
Result = TypeVar("Result")

_SECONDS_FOR_THREADS = 0.3  # less work than this stays in the calling thread
_SECONDS_FOR_PROCESSES = 12.0  # each must import the package, and is sent the design
_SECONDS_PER_MESSAGE = 1.0
_SECONDS_BEFORE_BAR = 2.0


class Streams:
    """One random stream per task number. `seed` reproduces them, unless a generator was given."""

    def __init__(self, rng: Any) -> None:
        rng = secrets.randbelow(1_000_000) if rng is None else rng
        self.seed = int(rng) if isinstance(rng, Integral) else None
        try:
            self._entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
        except (TypeError, ValueError):
            raise LmmresidError(
                f"The seed must be a whole number from 0 up, or a NumPy Generator, but is {rng!r}."
            ) from None

    def __getitem__(self, task: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self._entropy, spawn_key=(task,))))


def one_blas_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    """Threaded BLAS is slower on small matrices, and its rounding depends on the number of threads."""
    return _thread_pools().limit(limits=1, user_api="blas") if wanted else nullcontext()  # type: ignore[no-any-return]


def run_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], *, n_jobs: int | None, releases_gil: bool = True
) -> Iterator[Result]:
    """The results in order. The first tasks run here, and their pace decides whether workers are worth it."""
    if not (n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)):
        raise LmmresidError(f"n_jobs must be a number of workers, or -1 for all cores, but is {n_jobs!r}.")
    _keep_freed_memory()
    with one_blas_thread():
        done, pace = 0, 0.0
        for task in tasks[:2]:  # the first also fills caches, so the second is the one timed
            started = time.perf_counter()
            result = work(task)
            done, pace = done + 1, time.perf_counter() - started
            yield result
            if pace > _SECONDS_PER_MESSAGE:
                break
        rest = tasks[done:]
        parallel = _workers(n_jobs, pace * len(rest), releases_gil) if rest else None
        if parallel is None:
            yield from map(work, rest)
            return
        from joblib import delayed, effective_n_jobs

        size = int(
            np.clip(
                _SECONDS_PER_MESSAGE / pace, 1, max(1, len(rest) // (16 * effective_n_jobs(parallel.n_jobs)))
            )
        )
        calls = (
            delayed(_run_several)(work, rest[first : first + size]) for first in range(0, len(rest), size)
        )
        for results in parallel(calls):
            yield from results


def in_threads(work: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None) -> list[Result]:
    """For work on arrays too large to send anywhere."""
    if n_jobs in (None, 1):
        return list(map(work, tasks))
    from joblib import Parallel, delayed

    return list(Parallel(n_jobs=n_jobs, backend="threading")(delayed(work)(task) for task in tasks))


def with_progress(
    results: Iterable[Result], sizes: Sequence[int], unit: str, progress: bool | None
) -> Iterator[Result]:
    """A bar on standard error: always, never, or by default for long runs in a terminal or notebook."""
    if progress is False or (progress is None and not (_is_terminal() or "ipykernel" in sys.modules)):
        yield from results
        return
    from tqdm import tqdm

    with tqdm(
        total=sum(sizes), unit=f" {unit}", delay=0 if progress else _SECONDS_BEFORE_BAR, leave=bool(progress)
    ) as bar:
        for result, size in zip(results, sizes, strict=True):
            bar.update(size)
            yield result


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _workers(n_jobs: int | None, seconds: float, releases_gil: bool) -> Any:
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return None
    from joblib import Parallel
    from joblib.parallel import get_active_backend

    # A backend that the user chose, such as Dask, ignores the preference and is always used.
    chosen = type(get_active_backend(prefer="threads")[0]) is type(get_active_backend(prefer="processes")[0])
    if not chosen and seconds < _SECONDS_FOR_THREADS:
        return None
    use_threads = seconds < (_SECONDS_FOR_PROCESSES if releases_gil else _SECONDS_FOR_PROCESSES / 4)
    prefer = "threads" if use_threads else "processes"
    streams = get_active_backend(prefer=prefer)[0].supports_return_generator
    return Parallel(n_jobs=n_jobs, prefer=prefer, batch_size=1, return_as="generator" if streams else "list")


def _run_several(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    _keep_freed_memory()
    with one_blas_thread():
        return [work(task) for task in tasks]


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Freeing one large block makes glibc reuse blocks up to that size, where it would map each one anew."""
    np.empty(30 << 20, dtype=np.uint8)
