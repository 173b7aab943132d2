"""Where the time of `diagnose` goes: python benchmarks/stages.py [CASE ...]. It needs R for the data."""

import cProfile
import sys
import tempfile
from pathlib import Path

import peers
from cases import CASES

import lmmresid as lr
from lmmresid.diagnostics.bootstrap import Bootstrap
from lmmresid.diagnostics.drawing.recipe import Recipe

# Refits of the fixed-effects analysis count among the curves.
STAGES = ("Draws", "Refits", "Residuals and curves", "Set-up and bands")


def shares(name: str, folder: Path) -> list[float]:
    """Return the share of one diagnosis that each of the stages takes."""
    case = CASES[name]
    fit = lr.fit(case.formula, peers.load(case, folder / f"{name}.csv"), **case.options)
    with cProfile.Profile() as profile:
        lr.diagnose(fit, n_sim=case.n_sim, rng=1, n_jobs=1, progress=False)
    seconds = {entry.code: entry.totaltime for entry in profile.getstats()}
    whole = seconds[lr.diagnose.__code__]
    replicates = seconds[Bootstrap.__call__.__code__]
    draws = seconds[Recipe.draw.__code__]
    curves = seconds[Bootstrap._curves_of.__code__]
    return [part / whole for part in (draws, replicates - draws - curves, curves, whole - replicates)]


if __name__ == "__main__":
    print(f"| Case | {' | '.join(STAGES)} |\n|---|{'--:|' * len(STAGES)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or [name for name, case in CASES.items() if case.runs > 1]:
            cells = [f"{share:.0%}" for share in shares(name, Path(folder))]
            print(f"| {CASES[name].title} | {' | '.join(cells)} |", flush=True)
