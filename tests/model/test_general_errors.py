"""Variances that follow the mean, separable and by-level correlations, and starts. The data are synthetic."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from synthetic import study

import lmmresid as lr
from lmmresid.cli import main
from lmmresid.covariance import separable_residual
from lmmresid.diagnostics.drawing.recipe import Recipe
from lmmresid.engine import Solver, choose_solver
from lmmresid.engine.solvers.interpolation import InterpolatingSolver
from lmmresid.model.estimates import component_rows

DATA = study()
SUBJECT = "y ~ x + time + (1 | subject)"
SPHERICAL = "spherical(latitude + longitude, nugget=True)"


def field(rows=12, columns=10, along=0.6, across=-0.4, nugget=0.0, missing=5, seed=0):
    rng = np.random.default_rng(seed)
    row, col = np.divmod(np.arange(rows * columns), columns)
    C = along ** np.abs(row[:, None] - row) * across ** np.abs(col[:, None] - col)
    y = np.linalg.cholesky((1 - nugget) * C + nugget * np.eye(len(C))) @ rng.normal(size=len(C))
    data = pd.DataFrame(
        {"row": row, "col": col, "variety": [f"v{one}" for one in rng.integers(0, 5, len(y))], "y": y}
    )
    return data.drop(rng.choice(len(y), missing, replace=False)).sample(frac=1, random_state=1)


def test_each_replicate_is_drawn_around_its_own_mean():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    mean = 20 + 5 * rng.normal(size=12)[group]
    data = pd.DataFrame({"g": group, "y": mean + 0.002 * mean**2 * rng.normal(size=96)})
    fit = lr.fit("y ~ 1 + (1 | g)", data, variance="power(fitted())")
    power = fit.variance_components.estimate.iloc[-1]
    draws = fit.simulate(3_000, rng=1).to_numpy().reshape(12, 8, -1)
    means, variances = draws.mean(axis=1).ravel(), draws.var(axis=1, ddof=1).ravel()
    for low, high in ((12, 15), (19, 21), (25, 28)):
        own = (low < means) & (means < high)
        assert np.mean(variances[own] / (fit.sigma * means[own] ** power) ** 2) == pytest.approx(1, abs=0.05)


def test_a_separable_fit_is_the_maximum_of_the_dense_likelihood():
    data = field(nugget=0.2)
    fit = lr.fit("y ~ variety", data, correlation="ar1(row) * ar1(col, nugget=True)")
    X, apart = (
        pd.get_dummies(data.variety).to_numpy(float),
        [np.abs(v[:, None] - v) for v in data[["row", "col"]].to_numpy().T],
    )

    def deviance(x):
        R = (1 - x[2]) * x[0] ** apart[0] * x[1] ** apart[1] + x[2] * np.eye(len(X))
        return -dense.Dense(data.y.to_numpy(), X, X[:, :0], np.zeros((0, 0)), x[3] * R).loglik("reml")

    end = minimize(
        deviance, [0.5, -0.3, 0.2, 1], bounds=[(-0.95, 0.95)] * 2 + [(0, 0.9), (0.1, 5)], tol=1e-12
    )
    assert end.x[1] < -0.2
    assert fit.loglik == pytest.approx(-end.fun, abs=1e-6)
    assert_allclose(fit.variance_components.estimate, np.roll(end.x, 1), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"variance": "ident(variety)"}, {"method": "ml"}])
def test_eigenvectors_and_dense_blocks_agree(options, monkeypatch):
    data = pd.concat(
        [field(seed=1).assign(site="a"), field(8, 7, missing=0).assign(site="b")], ignore_index=True
    )
    model = {
        "formula": "y ~ site + (1 | variety)",
        "data": data,
        "correlation": "ar1(row | site) * ar1(col | site)",
    }
    fast = lr.fit(**model, **options)
    monkeypatch.setattr(separable_residual, "_FEWEST_PLOTS", np.inf)
    plain = lr.fit(**model, **options)
    kinds = [type(one._record.batch.problem.likelihood.residual.unscaled).__name__ for one in (fast, plain)]
    assert kinds == ["GridResidual", "BlockResidual"]
    assert fast.loglik == pytest.approx(plain.loglik, abs=1e-7)
    for kind, scale in (
        ("conditional", "studentized"),
        ("deletion", "studentized"),
        ("conditional", "whitened"),
    ):
        assert_allclose(fast.residuals(kind, scale=scale), plain.residuals(kind, scale=scale), atol=1e-4)


def test_replicates_of_a_field_share_their_factorizations():
    data = field(24, 20).assign(variety=lambda d: "v" + (d.index * 7 % 40).astype(str))
    fit = lr.fit("y ~ variety", data, correlation="ar1(row) * ar1(col)")._record.batch
    y = fit.problem.draw(fit.params, 30, np.random.default_rng(1))
    shared = choose_solver(fit.problem, fit.params[:, 0], 10_000)
    assert isinstance(shared, InterpolatingSolver)
    ((_, exact),) = Solver(fit.problem, fit.params[:, 0]).refit([y], fit.beta)
    own, batch = next(shared.refit([y], fit.beta))
    assert len(own) > 25 and type(batch) is not type(exact)
    assert_allclose(batch.loglik, exact.loglik[own], rtol=0, atol=5e-7)
    for values in ("studentized_conditional", "studentized_deletion"):
        assert_allclose(getattr(batch, values), getattr(exact, values)[:, own], rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["ar1", "cs", "toeplitz", "ante", "exp"])
def test_parameters_by_level_equal_separate_fits(kind):
    structure = f"{kind}(visit | subject"
    joint = lr.fit("y ~ 0 + sex + sex:x", DATA, correlation=f"{structure}, by=sex)", variance="ident(sex)")
    apart = [lr.fit("y ~ x", own, correlation=f"{structure})") for _, own in DATA.groupby("sex")]
    assert joint.loglik == pytest.approx(sum(one.loglik for one in apart), abs=1e-6)
    expected = np.concatenate([one.variance_components.estimate[1:] for one in apart])
    assert_allclose(joint.variance_components.estimate[3:], expected, rtol=1e-3)


@pytest.mark.parametrize(("seed", "on_a_kink"), [(0, False), (1, True)])
def test_a_linear_correlation_reaches_its_maximum(seed, on_a_kink):
    fit = lr.fit("y ~ x + time", study(seed), correlation="linear(visit | subject, nugget=True)")
    table = fit.variance_components
    assert fit.converged
    assert (abs(table.estimate[1] - round(table.estimate[1])) < 1e-9) == on_a_kink
    for step in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]):
        assert (
            dense.from_fit(fit, table.assign(estimate=table.estimate * (1 + step))).loglik("reml")
            < fit.loglik
        )


def test_several_maxima_are_named_and_a_start_leads_to_the_book():
    """Pinheiro and Bates (2000), section 5.3.3, give a range of 27.457 and a log-likelihood of -533.93."""
    wheat = lr.load_dataset("wheat2")
    with pytest.warns(lr.ConvergenceWarning, match="far past"):
        free = lr.fit("yield ~ variety - 1", wheat, correlation=SPHERICAL)
    assert free.loglik == pytest.approx(-533.42, abs=0.005)
    assert any("several maxima" in note and "-533.93 at range = 27.5" in note for note in free.notes)
    book = lr.fit("yield ~ variety - 1", wheat, correlation=SPHERICAL, start={"range": 28, "nugget": 0.2})
    assert book.loglik == pytest.approx(-533.93, abs=0.005)
    assert not any("several maxima" in note for note in book.notes)

    batch = book._record.batch
    y = Recipe.of(batch).draw([3], np.random.default_rng(0))[0]
    ((_, replicates),) = choose_solver(batch.problem, batch.params[:, 0], 10_000).refit([y], batch.beta)
    for column, loglik in zip((y + batch.fitted_marginal).T, replicates.loglik, strict=True):
        data = wheat.assign(**{"yield": column[np.argsort(book._record.design.rows)]})
        with np.testing.suppress_warnings() as quiet:
            quiet.filter(lr.ConvergenceWarning)
            alone = lr.fit(book.formula, data, correlation=SPHERICAL, start={"range": 28, "nugget": 0.2})
        assert loglik == pytest.approx(alone.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "start"),
    [
        (
            "y ~ x + (x | subject)",
            {},
            {"subject Intercept": 3, "x": 0.4, "Intercept, x": -0.5, "Residual": 2},
        ),
        (SUBJECT, {"variance": "ident(site)"}, {"c3": 2.5, "subject": 10, "Residual": 0.5}),
        (SUBJECT, {"variance": "power(fitted())"}, {"power": 0.5}),
        (SUBJECT, {"correlation": "arma(visit | subject, p=1, q=1)"}, {"phi1": -0.3, "theta1": 0.4}),
        ("y ~ x", {"correlation": "ar1(visit | subject, by=sex)"}, {"phi f": 0.1, "phi m": -0.7}),
        ("y ~ x", {"correlation": "ar1(lane) * ar1(visit)"}, {"phi": 0.25}),
        ("y ~ x", {"correlation": "ante(visit | subject)"}, {"rho 2, 3": -0.2}),
    ],
)
def test_the_search_begins_at_the_named_values(formula, options, start):
    fit = lr.fit(formula, DATA, start=start, **options)
    problem = fit._record.batch.problem
    values = [
        row.estimate
        for row in component_rows(problem, problem.likelihood.start, start.get("Residual", 1) ** 0.5)
    ]
    assert all(np.isclose(values, value, rtol=0.01).any() for value in start.values())
    assert fit.loglik == pytest.approx(lr.fit(formula, DATA, **options).loglik, abs=1e-5)
    assert fit.drop([0]).to_dict()["start"] == start


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 0 + I(time * (row != 7))", {"variance": "power(fitted())"}, "zero in row 7"),
        ("y ~ 1", {"variance": "exp(fitted())"}, "fitted values in exp.* are constant"),
        (SUBJECT, {"variance": "power(fitted() + 1)"}, "stands alone"),
        (SUBJECT, {"variance": "ident(fitted())"}, "needs a factor"),
        (SUBJECT, {"variance": "power(1)"}, r"power\(fitted\(\)\)"),
        ("y ~ x", {"correlation": "ar1(lane %/% 2) * ar1(visit)"}, r"is repeated \(rows \d+ and \d+\)"),
        ("y ~ x", {"correlation": "ar1(lane) * ar1(time)"}, "needs integer times"),
        ("y ~ x", {"correlation": "ar1(lane | subject) * ar1(visit)"}, "lane has one value only"),
        ("y ~ x", {"correlation": "ar1(lane | site) * ar1(visit | sex)"}, "differ in their group"),
        ("y ~ x", {"correlation": "ar1(lane) * us(visit)"}, "product of two that are ar1 or car1"),
        (
            "y ~ x",
            {"correlation": "ar1(visit | subject, by=half)"},
            r"changes within subject \(rows \d+ and \d+\)",
        ),
        ("y ~ x", {"correlation": "ar1(visit | subject, by=arm)"}, "arm"),
        ("y ~ x", {"correlation": "toeplitz(visit)"}, "needs a time and a grouping factor"),
        (SUBJECT, {"start": {"range": 3}}, "starting value.*range"),
        (SUBJECT, {"start": [1, 2]}, "must map names to numbers"),
        (SUBJECT, {"start": {"subject": -1}}, "cannot start from subject = -1"),
        ("y ~ (x | subject)", {"start": {"subject": 1}}, "could mean subject Intercept, subject x"),
        (
            SUBJECT,
            {"correlation": "ar1(visit | subject)", "start": {"phi": 1.5}},
            "cannot start from phi = 1.5",
        ),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, options, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.fit(formula, DATA.assign(row=DATA.index), **options)


def test_fitted_values_of_both_signs_are_warned_of():
    with pytest.warns(lr.ConvergenceWarning, match="change sign"):
        lr.fit("I(y - 11) ~ x + time", DATA, variance="power(fitted())")


@pytest.mark.parametrize(
    ("argument", "small", "large", "nested"),
    [
        ("correlation", "ar1(visit | subject)", "toeplitz(visit | subject)", True),
        ("correlation", "cs(1 | subject)", "toeplitz(visit | subject)", True),
        ("correlation", "ar1(visit | subject)", "ante(visit | subject)", True),
        ("correlation", "cs(1 | subject)", "ante(visit | subject)", False),
        ("correlation", "ante(visit | subject)", "us(visit | subject)", True),
        ("correlation", "ar1(visit | subject)", "ar1(visit | subject, by=sex)", True),
        ("correlation", "ar1(visit | subject, by=sex)", "toeplitz(visit | subject)", False),
        ("correlation", "ar1(visit | subject, by=sex)", "us(visit | subject)", False),
        ("correlation", "ar1(visit | lane)", "ar1(lane) * ar1(visit)", True),
        ("correlation", "ar1(lane) * ar1(visit)", "ar1(lane) * ar1(visit, nugget=True)", True),
        ("correlation", "rational(time | subject)", "exp(time | subject, nugget=True)", False),
        ("variance", None, "power(fitted())", True),
        ("variance", "power(fitted())", "const_power(fitted())", True),
        ("variance", "power(fitted())", "power(fitted() | sex)", True),
        ("variance", "power(time)", "const_power(time)", True),
        ("variance", "exp(fitted())", "const_power(fitted())", False),
        ("variance", "power(fitted())", "ident(site)", False),
    ],
)
@pytest.mark.filterwarnings("ignore::lmmresid.ConvergenceWarning")
def test_only_special_cases_get_a_chi_squared_test(argument, small, large, nested):
    result = lr.compare(*(lr.fit("y ~ x + time", DATA, **{argument: one}) for one in (small, large)))
    assert np.isfinite(result.p_chi2) == nested
    assert any("approximate" in note for note in result.notes) == ("fitted" in large + str(small))


def test_a_bootstrap_comparison_follows_each_replicates_mean():
    small, large = (lr.fit(SUBJECT, DATA, variance=one) for one in (None, "power(fitted())"))
    result = lr.compare(small, large, n_sim=199, rng=1)
    assert result.p_value == pytest.approx(result.p_chi2, abs=0.12)


def test_the_command_line_takes_starts(capsys):
    model = ["wheat2", "yield ~ variety - 1", "--correlation", SPHERICAL]
    for start in (["--start", "range=28", "--start", "nugget=0.2"], ["--start", "range = 28, nugget=.2"]):
        assert main(["fit", *model, *start]) == 0
        assert "-533.93" in capsys.readouterr().out
    assert main(["fit", *model, "--start", "28"]) == 2
    assert "NAME=NUMBER" in capsys.readouterr().err
