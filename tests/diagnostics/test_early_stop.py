"""A bootstrap ends once more than 1% of all its refits have failed, and no sooner."""

import warnings
from dataclasses import dataclass

import pytest

from lmmresid.core import work
from lmmresid.core.seeds import Streams
from lmmresid.diagnostics import bootstrap


@pytest.fixture
def run(orthodont_fit, monkeypatch):
    """Simulate ten chunks of 100, with the first `failures[chunk]` of each marked as not converged."""
    monkeypatch.setattr(bootstrap, "chunk_sizes", lambda *_: [100] * 10)

    def simulate(failures, *, n_jobs=1, costly=None):
        @dataclass(frozen=True, eq=False)
        class Failing(bootstrap.Bootstrap):
            def replicates(self, chunk, count):
                simulate.started.append(chunk)
                work.charge(1e6 if chunk == costly else 0)
                (batch,) = super().replicates(chunk, count)
                batch.converged[: failures.get(chunk, 0)] = False
                yield batch

        simulate.started = []
        fit, statistics = orthodont_fit._record.batch, [lambda batch: batch.loglik[None]]
        return bootstrap.simulate(fit, statistics, 1000, Streams(1), n_jobs=n_jobs, bootstrap=Failing)

    return simulate


def test_failures_that_all_come_first_do_not_stop_a_run_within_its_share(run):
    found = run({0: 10})
    assert (found.n_failed, found.curves[0].shape) == (10, (1, 991))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_run_stops_quietly_at_the_chunk_that_exceeds_its_share(run, n_jobs):
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        pytest.raises(bootstrap.TooManyFailures, match="11 of 300 refits"),
    ):
        run({0: 10, 2: 1, 3: 50}, n_jobs=n_jobs)
    assert not caught
    assert n_jobs == 2 or run.started == [0, 1, 2]


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize(("failing", "error"), [(0, bootstrap.TooManyFailures), (2, work.OverBudget)])
def test_the_earlier_chunk_decides_between_failures_and_the_budget(run, n_jobs, failing, error):
    with work.metered(100), pytest.raises(error):
        run({failing: 11}, n_jobs=n_jobs, costly=1)
