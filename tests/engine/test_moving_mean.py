"""Fits under a variance that follows the mean, and their acceleration. `model` makes synthetic data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from numpy.testing import assert_allclose, assert_array_equal
from refitting import refit
from scipy.optimize import minimize_scalar

import lmmresid as lr
from lmmresid.diagnostics import bootstrap
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.engine.estimate import fit_afresh
from lmmresid.engine.search.anderson import Anderson

pytestmark = pytest.mark.filterwarnings("ignore::lmmresid.LmmresidWarning")


def model(groups, rows, intercept, power, sd, variance="power(fitted())", **options):
    rng, n = np.random.default_rng(0), groups * rows
    data = pd.DataFrame({"g": np.arange(n) // rows, "x": rng.uniform(0, 3, n)})
    mean = intercept + 2 * data.x + rng.normal(size=groups)[data.g]
    data["y"] = mean + sd * np.abs(mean) ** power * rng.normal(size=n)
    return lr.fit("y ~ x + (1 | g)", data, variance=variance, **options)


def refitted(fit, count):
    """Return replicates (n, count) on the user's scale, and their refits."""
    recipe = Recipe.of(fit._record.batch)
    tiles = recipe.draw([count], np.random.default_rng(1))
    with np.errstate(all="ignore"):
        (batch,) = refit(recipe.problem, tiles, recipe.beta, recipe.params[:, 0])
    return tiles[0] + recipe.problem.X @ recipe.beta, batch


def dense_at(y, X, Z, log_sd, ratio):
    """Return the dense model at the best σ, for this ratio of the effects' sd to it."""
    G, R = ratio**2 * np.eye(Z.shape[1]), np.diag(np.exp(2 * log_sd))
    scale = y @ Dense(y, X, Z, G, R).Q @ y / (len(y) - X.shape[1])
    return Dense(y, X, Z, scale * G, scale * R)


def best_log_ratio(y, X, Z, log_sd):
    """Search around the best point of a grid, since a small design can have two maxima."""

    def loss(log):
        return -dense_at(y, X, Z, log_sd, np.exp(log)).loglik("reml")

    start = min(range(-12, 10), key=loss)
    return minimize_scalar(loss, bounds=(start - 1, start + 1), options={"xatol": 1e-7})


@pytest.mark.parametrize(
    "design",
    [(4, 3, 5, 1, 0.1), (12, 5, -2, 0.7, 0.3, "const_power(fitted())")],
    ids=["the power runs to its limit", "the constant runs to zero"],
)
def test_a_refit_is_a_dense_maximum_that_gives_its_fitted_values_back(design):
    fit = model(*design)
    responses, batch = refitted(fit, 100)
    problem, X = batch.problem, fit._record.design.X
    Z = np.eye(design[0])[fit._record.design.terms[0].group.codes]
    assert batch.converged.mean() > 0.95
    for index in np.flatnonzero(batch.converged):
        y, means = responses[:, index], problem.variance.means[:, [index]]
        own = batch.params[problem.likelihood.of_variance, index][:, None]
        nudges = 0.01 * np.hstack([np.eye(len(own)), -np.eye(len(own))])
        log_sd, *nearby = problem.variance.at_means(means).log_sd(np.hstack([own, own + nudges])).T
        best = best_log_ratio(y, X, Z, log_sd)
        dense = dense_at(y, X, Z, log_sd, np.exp(best.x))
        assert_allclose(batch.loglik[index], -best.fun, rtol=0, atol=1e-6)
        assert_allclose(means[:, 0], y - dense.raw("conditional"), rtol=0, atol=1e-4)
        for other in nearby:
            assert dense_at(y, X, Z, other, np.exp(best.x)).loglik("reml") < -best.fun + 1e-8


def test_refits_with_a_correlation_of_many_maxima_are_as_high_as_fresh_fits():
    """The bends make ripples, and a search takes ends within 0.02 in deviance as one maximum."""
    fit = model(10, 6, 5, 1, 0.1, correlation="spherical(x | g)")
    responses, batch = refitted(fit, 50)
    with np.errstate(all="ignore"):
        fresh = fit_afresh(fit._record.batch.problem, responses)
    assert 2 * (fresh.loglik - batch.loglik).max() < 0.02


def test_two_workers_give_the_same_refits(monkeypatch):
    monkeypatch.setattr(bootstrap, "_CHUNK_CELLS", 60 * 25)
    fit = model(10, 6, 5, 1, 0.1)
    one, two = (
        lr.diagnose(fit, n_sim=99, rng=1, n_jobs=jobs, checks="conditional_qq").checks["conditional_qq"]
        for jobs in (1, 2)
    )
    assert_array_equal([one.lower, one.upper], [two.lower, two.upper])


def test_anderson_solves_linear_iterations_that_diverge_without_it():
    """In three dimensions it needs four steps, as GMRES needs three. The ridge costs it one more."""
    rng = np.random.default_rng(0)
    A, b = 2 * rng.normal(size=(4, 3, 3)), rng.normal(size=(3, 4))
    assert np.abs(np.linalg.eigvals(A)).max(axis=1).min() > 1
    expected = np.linalg.solve(np.eye(3) - A, b.T[..., None])[..., 0].T
    steps, x = Anderson(rng.uniform(0.5, 2, (3, 4))), np.zeros((3, 4))
    for step in range(5):
        if step == 2:
            kept = np.array([0, 2, 3])
            steps.keep(kept)
            A, b, x, expected = A[kept], b[:, kept], x[:, kept], expected[:, kept]
        x = steps.following(x, np.einsum("bij,jb->ib", A, x) + b - x)
    assert_allclose(x, expected, rtol=0, atol=1e-8)


def test_anderson_keeps_a_replicate_that_rests_or_fails_from_the_others():
    steps, x = Anderson(np.ones((1, 3))), np.zeros((1, 3))
    for _ in range(3):
        x = steps.following(x, np.array([[1 - x[0, 0] / 2, 0, np.nan]]))
    assert_allclose(x, [[2, 0, np.nan]])


def test_a_first_fitted_value_near_zero_does_not_limit_the_power():
    """With equal variances one chick's fitted weight is 2 g. The values are those of nlme's varPower()."""
    chicks = pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / "chickweight.csv")
    fit = lr.fit("weight ~ Time * factor(Diet) + (1 | Chick)", chicks, variance="power(fitted())")
    assert fit.loglik == pytest.approx(-2539.676, abs=0.01)  # nlme stops just short of a variance of zero
    assert fit.variance_components["estimate"].iloc[-1] == pytest.approx(2.524063, abs=1e-3)
    assert fit.coefficients()["estimate"]["Time"] == pytest.approx(5.1202158, abs=1e-3)
