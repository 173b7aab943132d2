"""One set of invariants, over every covariance structure."""

import pickle
from functools import cache

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from refitting import refit
from synthetic import KINSHIP, MODELS, fitted, study

import lmmresid as lr
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.engine import FixedAnalysis, estimate

# One model for each form of G and R that the engine treats apart. The others run with the long tests.
SAMPLE = {"linear", "weights_offset", "nested_slopes", "crossed", "kinship", "ident", "ar1", "us", "exp"}
SAMPLE |= {"power_of_mean", "separable"}
every_model = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in SAMPLE else pytest.mark.long) for name in MODELS]
)
shared_fit = cache(fitted)


@every_model
def test_residuals_and_effects_equal_the_dense_formulas(name):
    fit = shared_fit(name)
    plain = dense.from_fit(fit, kinship=KINSHIP)
    assert fit.converged
    assert fit.loglik == pytest.approx(plain.loglik(fit.method), abs=1e-7)
    assert_allclose(fit.fixed_effects.estimate, plain.beta, atol=1e-8)
    assert_allclose(fit.fixed_effects.std_error, np.sqrt(np.diag(plain.B)), atol=1e-8)
    for kind in ["conditional", "marginal", *(["random"] if plain.G.any() else [])]:
        assert_allclose(fit.residuals(kind), plain.raw(kind), atol=1e-7)
        assert_allclose(fit.residuals(kind, scale="studentized"), plain.studentized(kind), atol=1e-6)
    for kind, covariance in (("conditional", plain.R), ("marginal", plain.V)):
        assert_allclose(
            fit.residuals(kind, scale="pearson"), plain.raw(kind) / np.sqrt(np.diag(covariance)), atol=1e-7
        )
        assert_allclose(fit.fitted(kind) + fit.residuals(kind), study().y)
        order = fit._record.design.rows
        whitened = np.linalg.solve(np.linalg.cholesky(covariance[order][:, order]), plain.raw(kind)[order])
        assert_allclose(fit.residuals(kind, scale="whitened").iloc[order], whitened, atol=1e-6)
    assert_allclose(dense.effects_vector(fit, "raw"), plain.raw("effects"), atol=1e-7)
    assert_allclose(dense.effects_vector(fit, "studentized"), plain.studentized_effects(), atol=1e-6)
    standardized = plain.raw("effects") / np.sqrt(np.where(np.diag(plain.G) > 0, np.diag(plain.G), 1))
    assert_allclose(dense.effects_vector(fit, "standardized"), standardized, atol=1e-6)


@every_model
def test_deletion_residuals_equal_a_prediction_from_the_other_rows(name):
    fit = shared_fit(name)
    plain, y = dense.from_fit(fit, kinship=KINSHIP), study().y.to_numpy()
    expected = plain.Q @ plain.y / np.sqrt(np.diag(plain.Q))
    assert_allclose(fit.residuals("deletion", scale="studentized"), expected, atol=1e-6)
    row = np.eye(len(y))[:, :1]  # a coefficient of its own takes the first row out of the fit
    X = np.linalg.solve(np.linalg.cholesky(plain.V), np.column_stack([row, plain.X, plain.y]))
    assert fit.residuals("deletion").iloc[0] == pytest.approx(np.linalg.lstsq(X[:, :-1], X[:, -1])[0][0])


@every_model
def test_no_nearby_parameters_have_a_higher_dense_likelihood(name):
    fit, rng = shared_fit(name), np.random.default_rng(1)
    table = fit.variance_components
    tried = 0
    for _ in range(12):
        moved = table.copy()
        # One factor for all of a term's variances and covariances keeps its structure.
        for group, rows in table.groupby("group"):
            is_term = group in fit.random_effects()
            moved.loc[rows.index, "estimate"] *= np.exp(0.01 * rng.normal(size=1 if is_term else len(rows)))
        plain = dense.from_fit(fit, moved, KINSHIP)
        if np.linalg.eigvalsh(plain.R)[0] > 0:
            tried += 1
            assert plain.loglik(fit.method) <= fit.loglik + 1e-7
    assert tried


@every_model
def test_gradient_equals_finite_differences(name):
    batch, rng = shared_fit(name)._record.batch, np.random.default_rng(2)
    likelihood = batch.problem.likelihood
    responses = likelihood.responses(batch.problem.draw(batch.params, 3, rng))
    params = batch.params + rng.normal(0, 0.1, (likelihood.size, 3))
    expected = [
        (
            likelihood.evaluate(params + step, responses).deviance
            - likelihood.evaluate(params - step, responses).deviance
        )
        / 2e-5
        for step in 1e-5 * np.eye(likelihood.size)[..., None]
    ]
    if likelihood.size:
        assert_allclose(likelihood.value_and_gradient(params, responses)[1], expected, rtol=1e-5, atol=1e-5)
    else:
        assert name == "linear"


class UnitVectors:
    """Stands in for a generator, and makes `draw` return its own matrix square root."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, shape):
        size = int(np.prod(shape[:-1]))
        self.used += size
        return np.eye(size, shape[-1], self.used - size).reshape(shape)


@every_model
def test_simulated_covariance_is_V(name):
    fit = shared_fit(name)
    batch = fit._record.batch
    root = (
        batch.problem.draw(batch.params, 400, UnitVectors())
        * batch.sigma
        / batch.problem.root_weights[:, None]
    )
    root = root[np.argsort(fit._record.design.rows)]
    assert_allclose(root @ root.T, dense.from_fit(fit, kinship=KINSHIP).V, atol=1e-8)


@every_model
def test_row_order_and_units_do_not_matter(name):
    fit, data = shared_fit(name), study()
    other = data.sample(frac=1, random_state=1)
    other["y"] *= 1e-7
    if "offset" in fit.formula:
        other["east"] *= 1e-7
    if name != "iid":  # one variance for two slopes ties their units together
        other["x"] *= 1e9
    again = fitted(name, other)
    for kind in ("conditional", "marginal"):
        assert_allclose(
            again.residuals(kind, scale="studentized").sort_index(),
            fit.residuals(kind, scale="studentized"),
            atol=1e-4,
        )
    assert_allclose(
        dense.effects_vector(again, "studentized"), dense.effects_vector(fit, "studentized"), atol=1e-4
    )


@every_model
def test_a_batch_equals_the_same_responses_one_by_one(name):
    first = shared_fit(name)._record.batch
    problem = first.problem
    noise = Recipe.of(first).draw([6], np.random.default_rng(3))[0]
    (batch,) = refit(problem, [noise], first.beta, first.params[:, 0])
    assert batch.converged.all()
    for index, y in enumerate(problem.unweighted(noise + problem.X @ first.beta).T):
        single = estimate(problem, y)
        assert batch.loglik[index] == pytest.approx(single.loglik[0], abs=1e-6)
        assert batch.singular[index] == single.singular[0]
        for values in ("studentized_conditional", "studentized_marginal", "fitted_conditional"):
            assert_allclose(getattr(batch, values)[:, index], getattr(single, values)[:, 0], atol=1e-4)
        for term in range(len(problem.terms)):
            assert_allclose(
                batch.studentized_effects(term)[..., index],
                single.studentized_effects(term)[..., 0],
                atol=1e-3,
            )


@pytest.mark.filterwarnings("ignore::lmmresid.LmmresidWarning")
@every_model
def test_absorbing_groups_equals_the_dense_fixed_analysis(name):
    fit, (formula, options) = shared_fit(name), MODELS[name]
    held = {"variance": options["variance"].replace("fitted()", "held")} if "variance" in options else {}
    data, batch = study().assign(held=fit.fitted()), fit._record.batch
    as_fixed = lr.fit(formula, data, **options | held | {"method": "reml"}).as_fixed()
    analysis = FixedAnalysis(batch.problem)
    residuals, converged = analysis.residuals(batch, batch.params[batch.problem.likelihood.of_residual, 0])
    assert converged[0]
    assert analysis.df == fit.n_obs - len(as_fixed.fixed_effects)
    assert_allclose(
        residuals[:, 0], as_fixed.residuals(scale="studentized").iloc[fit._record.design.rows], atol=1e-4
    )


@every_model
def test_influence_equals_deleting_rows_with_V_held(name):
    fit = shared_fit(name)
    plain, data = dense.from_fit(fit, kinship=KINSHIP), study()
    if not plain.X.size:
        assert fit.influence().cooks_distance.isna().all()
        return

    def cook(gone):
        X, y, Vi = plain.X[~gone], plain.y[~gone], np.linalg.inv(plain.V[~gone][:, ~gone])
        move = np.linalg.solve(X.T @ Vi @ X, X.T @ Vi @ y) - plain.beta
        return move @ np.linalg.solve(plain.B, move) / len(move)

    rows = fit.influence()
    assert_allclose(rows.leverage, 1 - np.diag(plain.R @ plain.Q), atol=1e-8)
    assert_allclose(rows.fixed_leverage, np.diag(plain.X @ plain.B @ plain.X.T @ plain.Vi), atol=1e-8)
    assert_allclose(rows.cooks_distance[:10], [cook(data.index == row) for row in range(10)], atol=1e-8)
    levels = fit.influence("rater")
    assert_allclose(
        levels.cooks_distance, [cook((data.rater == level).to_numpy()) for level in levels.index], atol=1e-8
    )


def diagnosed(fit):
    extra = [
        "random_part_qq",
        "random_lines",
        "standardized_random_qq",
        "fixed_half_normal",
        "group_spread[site]",
        "linearity[x]",
    ]
    return lr.diagnose(fit, n_sim=39, rng=4, time="visit | subject", checks=["default", *extra])


@every_model
def test_every_check_runs_and_results_pickle(name):
    result = diagnosed(shared_fit(name))
    assert result.n_failed == 0
    assert {"conditional_qq", "autocorrelation", "group_spread[site]", "linearity[x]"} <= set(result.checks)
    for check in result.checks.values():
        beyond = (check.observed < check.lower) | (check.observed > check.upper)
        assert bool(check.outside) == beyond.any() == (not check.passed)
    copy = pickle.loads(pickle.dumps(result))
    for other in (copy, diagnosed(copy.fit)):
        assert (other.p_value, list(map(str, other.checks.values()))) == (
            result.p_value,
            list(map(str, result.checks.values())),
        )


# A summary can fit further models for its advice, so most of these are long.
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in ("crossed", "ar1") else pytest.mark.long) for name in MODELS],
)
def test_summaries_are_the_same_after_pickling(name):
    result = diagnosed(shared_fit(name))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary() == diagnosed(copy.fit).summary()
