"""How often a replicate ends at a lower maximum and counts as converged.

    python benchmarks/maxima.py [--replicates N] [MODEL ...]

The models are the tests' own, one for each covariance structure, on synthetic data. A replicate is too low
if a search from the standard starts, or from one of several random ones, finds a higher likelihood.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from lmmresid.core.blas import one_blas_thread
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.engine import Batch, choose_solver
from lmmresid.engine.search.bfgs import minimize
from lmmresid.engine.search.maxima import search_afresh
from lmmresid.engine.search.shortcuts import for_search

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from synthetic import MODELS, fitted

RANDOM_STARTS = 4
TOO_LOW = 1e-4  # in log-likelihood


def replicates(fit: Batch, count: int, seed: int) -> np.ndarray:
    return Recipe.of(fit).draw([count], np.random.default_rng(seed))[0]


def highest(fits: Batch, centre: np.ndarray) -> np.ndarray:
    """The best log-likelihood that any of the starts leads to. Fitted values in a variance are held."""
    likelihood, rng = for_search(fits.problem.likelihood), np.random.default_rng(0)
    responses = fits.problem.likelihood.responses(fits.y)
    ends = [search_afresh(fits.problem.likelihood, responses)]
    for _ in range(RANDOM_STARTS):
        start = centre + rng.normal(size=fits.params.shape)
        ends.append(minimize(likelihood, likelihood.prepare(responses), start))
    deviance = np.min([np.where(end.converged, end.deviance, np.inf) for end in ends], axis=0)
    return -(deviance + fits.problem.deviance_constant) / 2


def shortfalls(fit: Batch, y: np.ndarray) -> np.ndarray:
    """By how much a long run misses the highest log-likelihood, and NaN where it does not converge."""
    gaps = np.empty(y.shape[1])
    for own, batch in choose_solver(fit.problem, fit.params[:, 0], 10_000).refit([y], fit.beta):
        gaps[own] = np.where(batch.converged, highest(batch, fit.params) - batch.loglik, np.nan)
    return gaps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Model | Too low | By up to | Not converged |\n|---|--:|--:|--:|")
    gaps = []
    for name in arguments.models or MODELS:
        fit = fitted(name)._record.batch
        if fit.problem.likelihood.size:
            y = replicates(fit, arguments.replicates, arguments.seed)
            gaps.append(shortfalls(fit, y))
            print(row(name, gaps[-1]), flush=True)
    print(row(f"All {sum(map(len, gaps)):,} replicates", np.concatenate(gaps)))


def row(name: str, gaps: np.ndarray) -> str:
    low = gaps[gaps > TOO_LOW]
    return f"| {name} | {len(low)} | {f'{low.max():.2g}' if len(low) else ''} | {np.isnan(gaps).sum()} |"


if __name__ == "__main__":
    with one_blas_thread():
        main()
