"""Run independent, seeded tasks on any number of workers with the same results."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import TypeVar, cast

from lmmresid.core.blas import one_blas_thread
from lmmresid.core.memory import keep_freed_memory
from lmmresid.core.slices import chunks
from lmmresid.errors import LmmresidError

Task = TypeVar("Task")
Result = TypeVar("Result")

_UNAVOIDABLY_IDLE = 0.12  # the share of time that threads lose because their tasks differ in length
_SECONDS_TO_START_PROCESSES = 0.6  # about what a new worker spends on its imports
_SECONDS_PER_MESSAGE = 0.5  # of work: enough to pay for sending it
_FEWEST_MESSAGES = 16  # for each worker, so that all finish at about the same time
_MOST_WORKERS = 10_000  # more than any machine has cores; beyond it, a count was put in the wrong place


def run_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], *, n_jobs: int | None
) -> Generator[Result, None, None]:
    """Yield the result of each task, in order.

    Threads cost nothing to start, so they do the first tasks. They do the rest too, unless they would wait
    for Python's lock longer than processes take to start. A joblib backend that the user chose, such as
    Dask, gets all tasks.
    """
    workers = _worker_count(n_jobs)
    is_chosen = _backend_is_chosen() and n_jobs != 1
    if not is_chosen and (workers == 1 or len(tasks) == 1):
        for task in tasks:  # limited one by one, so that a run which is left unfinished holds no limit
            yield from _run_several(work, [task])
        return
    with one_blas_thread():
        if is_chosen:
            yield from _through_joblib(partial(_run_several, work), tasks, n_jobs, 1)
        else:
            started, cpu = time.perf_counter(), time.process_time()
            first = in_threads(work, tasks[:workers], workers)
            pace, rest = time.perf_counter() - started, tasks[workers:]
            idle = 1 - (time.process_time() - cpu) / (pace * workers)
            yield from first
            if idle < _UNAVOIDABLY_IDLE or idle * pace * len(rest) / workers < _SECONDS_TO_START_PROCESSES:
                yield from _through_joblib(partial(_run_several, work), rest, workers, 1)
            else:
                size = max(1, int(min(_SECONDS_PER_MESSAGE / pace, len(rest) / (_FEWEST_MESSAGES * workers))))
                with _here_or_in_a_process(partial(_run_several, work), workers - 1) as run:
                    yield from _through_joblib(run, rest, workers, size)


@contextmanager
def _here_or_in_a_process(
    work: Callable[[Task], Result], processes: int
) -> Iterator[Callable[[Task], Result]]:
    """Give a function that does the work in this process if that is free, and else in another.

    Several threads call it. Since one of them works here, nothing waits for the processes to start.
    """
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(processes, initializer=_start_worker)
    here = threading.Lock()

    def run(task: Task) -> Result:
        if not here.acquire(blocking=False):
            return cast(Result, pool.submit(work, task).result())
        try:
            return work(task)
        finally:
            here.release()

    try:
        yield run
    finally:
        pool.shutdown(kill_workers=True)


def _start_worker() -> None:
    # Ctrl-C reaches the whole process group, but only the parent is to answer it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_freed_memory()


def in_threads(work: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None) -> list[Result]:
    """Return the results from threads alone, for work on arrays that are too large to send anywhere."""
    workers = min(_worker_count(n_jobs), os.cpu_count() or 1)
    if workers == 1:
        return list(map(work, tasks))
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(work, tasks))


def check_jobs(n_jobs: object) -> None:
    """Refuse what is no number of workers. As in joblib, a negative one counts back from all cores."""
    if n_jobs is None:
        return
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise LmmresidError(f"n_jobs must be a number of workers, or -1 for all cores, but is {n_jobs!r}.")
    if int(n_jobs) > _MOST_WORKERS:
        raise LmmresidError(
            f"n_jobs is {n_jobs:,}, and the limit is {_MOST_WORKERS:,}. Give -1 for all cores."
        )


def _worker_count(n_jobs: int | None) -> int:
    check_jobs(n_jobs)
    if (n_jobs is None and "joblib" not in sys.modules) or (n_jobs or 0) > 0:
        return int(n_jobs or 1)
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


def _backend_is_chosen() -> bool:
    """Whether the user named a joblib backend, which then ignores a preference for threads or processes."""
    if "joblib" not in sys.modules:
        return False
    from joblib.parallel import get_active_backend

    try:
        processes = get_active_backend(prefer="processes")[0]
    except ValueError:  # require="sharedmem" rules them out, and so our own too
        return True
    return type(processes) is type(get_active_backend(prefer="threads")[0])


def _through_joblib(
    run: Callable[[Sequence[Task]], list[Result]], tasks: Sequence[Task], n_jobs: int | None, size: int
) -> Iterator[Result]:
    """Yield the results from threads, or from the backend that the user chose. `run` takes `size` tasks."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streaming = get_active_backend(prefer="threads")[0].supports_return_generator
    parallel = Parallel(
        n_jobs=n_jobs, prefer="threads", batch_size=1, return_as="generator" if streaming else "list"
    )
    outputs = parallel(delayed(run)(tasks[own]) for own in chunks(len(tasks), size))
    try:
        for results in outputs:
            yield from results
    except GeneratorExit:
        if streaming:  # joblib warns of unused tasks, though a caller that stops early means to leave them
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", category=UserWarning, module="joblib")
                outputs.close()
        raise


def _run_several(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    with one_blas_thread():
        return [work(task) for task in tasks]
