"""Rounded and discrete responses. The data are synthetic, but for CLSI's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmresid as lr
from lmmresid.cli import main
from lmmresid.diagnostics.data.recorded_step import find_lattice
from lmmresid.diagnostics.data.rounding import rounding_of
from lmmresid.diagnostics.drawing.recipe import Recipe

GROUP = np.repeat(np.arange(30), 6)


def normal(seed=1, mean=20.0, sd=1.0):
    rng = np.random.default_rng(seed)
    return mean + sd * (rng.normal(size=30)[GROUP] + rng.normal(size=180))


def rounded(values, step):
    return np.round(values / step) * step


def fitted(y, response="y", **options):
    data = pd.DataFrame({"g": GROUP, "t": np.tile(np.arange(6), 30), "y": y})
    return lr.fit(f"{response} ~ 1 + (1 | g)", data, **options)


def draws(fit, count=400):
    batch = fit._record.batch
    rounding = rounding_of(fit._record.design, batch, "auto")
    (noise,) = Recipe.of(batch, rounding=rounding).draw([count], np.random.default_rng(1))
    return batch.problem.unweighted(noise + batch.problem.X @ batch.beta)


@pytest.mark.parametrize("step", [0.01, 0.1, 0.25, 1 / 3, 0.5, 1, 2, 2.54])
@pytest.mark.parametrize(
    ("scale", "change"),
    [
        ("", np.positive),
        ("", lambda y: y + 1000.123),
        ("", lambda y: y.astype(np.float32).astype(float)),
        ("log", np.log),
        ("log", np.log1p),
        ("log10", np.log10),
        ("log2", np.log2),
        ("sqrt", np.sqrt),
    ],
)
def test_the_step_is_found_on_the_scale_of_the_records(step, scale, change):
    lattice = find_lattice(change(rounded(normal(sd=3), step)), [GROUP])
    assert (lattice.scale.name, lattice.step.tolist()) == (scale, [[pytest.approx(step, rel=1e-4)]])


@pytest.mark.parametrize("n", [3, 5, 12, 100, 50_000])
def test_continuous_values_are_not_rounded(n):
    for seed in range(30 if n < 1000 else 1):
        fit = lr.fit("y ~ 1", {"y": np.random.default_rng(seed).normal(seed, 1, n)})
        assert rounding_of(fit._record.design, fit._record.batch, "auto") is None


def test_untidy_records():
    imputed = np.r_[rounded(normal(), 0.5)[:-2], 20.1234, 19.777]
    assert find_lattice(imputed, []).step[0, 0] == 0.5
    assert find_lattice(rounded(normal(), 1 / 3).round(2), []).step[0, 0] == pytest.approx(1 / 3, rel=0.002)


def test_one_laboratory_reports_fewer_decimals():
    lab, y = GROUP // 10, normal(sd=3)
    lattice = find_lattice(np.where(lab == 1, y.round(), y.round(1)), [lab, GROUP])
    assert_allclose(lattice.step[:, 0], np.where(lab == 1, 1, 0.1))


def test_replicates_have_as_many_significant_digits_as_the_data():
    y = np.array([float(f"{value:.2g}") for value in np.exp(normal(mean=3, sd=0.7))])
    values = np.exp(draws(fitted(y, "log(y)"), 20)).ravel()
    assert_allclose(values, [float(f"{value:.2g}") for value in values], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"variance": "exp(t)"}, {"correlation": "ar1(t | g)"}])
def test_rounded_replicates_have_the_fitted_variance(options):
    """Rounding to 1.5 would add 0.19 to it, by Sheppard's correction."""
    fit = fitted(rounded(normal(), 1.5), **options)
    y, batch = draws(fit, 4000), fit._record.batch
    assert_allclose(y, rounded(y, 1.5), atol=1e-9)
    plain = batch.sigma * batch.problem.draw(batch.params, 4000, np.random.default_rng(1))
    within = [one.reshape(30, 6, -1).var(axis=1, ddof=1).mean() for one in (y, plain)]
    assert within[0] == pytest.approx(within[1], abs=0.02)


@pytest.mark.long
def test_rounding_raises_no_false_alarms():
    rng, day, run = np.random.default_rng(2012), np.arange(80) // 4, np.arange(80) // 2
    alarms = {"auto": 0, None: 0}
    for number in range(150):
        y = (
            rng.uniform()
            + 0.5 * rng.normal(size=20)[day]
            + 0.6 * rng.normal(size=40)[run]
            + rng.normal(size=80)
        )
        fit = lr.fit("y ~ 1 + (1 | day/run)", {"y": y.round(), "day": day, "run": run})
        for rounding in list(alarms)[: 1 + (number < 10)]:
            alarms[rounding] += not lr.diagnose(fit, n_sim=99, rng=rng, rounding=rounding).passed
    assert stats.binomtest(alarms["auto"], 150, 0.05).pvalue > 0.005
    assert alarms[None] >= 8


def test_the_example_of_clsi_passes(external):
    fit = lr.fit("result ~ 1 + (1 | day/run)", external("clsi_glucose"))
    result = lr.diagnose(fit, n_sim=1999, rng=1)
    assert result.passed
    assert "rounded like the response to steps of 1," in " ".join(result.summary().split())
    assert result.checks["fixed_qq"].passed
    assert not lr.diagnose(fit, n_sim=1999, rng=1, rounding=None).checks["fixed_qq"].passed


def test_a_given_step_is_that_of_the_records(capsys):
    fit = fitted(normal(), "log(y)")
    result = lr.diagnose(fit, n_sim=19, rng=1, rounding=0.5, checks="conditional_qq")
    assert "steps of 0.5 before the log" in " ".join(result.summary().split())
    assert lr.diagnose(fit, n_sim=19, checks="conditional_qq").to_dict()["rounding"] is None
    for flags, said in (([], True), (["--rounding", "none"], False)):
        main(["check", "orthodont", "distance ~ age + (1 | Subject)", "--n-sim", "19", *flags])
        assert ("steps of 0.5" in capsys.readouterr().out) == said


@pytest.mark.parametrize(
    "y",
    [
        (normal() > 20).astype(int),
        np.clip(normal(mean=3.5).round(), 1, 5),
        np.random.default_rng(1).poisson(np.exp(normal(mean=0.5, sd=0.6))),
    ],
    ids=["binary", "likert", "counts"],
)
def test_a_discrete_response_is_called_so_and_not_told_to_transform(y):
    result = lr.diagnose(fitted(y), n_sim=199, rng=1)
    assert " ".join(result.summary().split()).count("The response is discrete") == 1
    assert not {"transform", "variance", "outlier"} & set(result.advice().kind)


def test_replicates_that_rounding_makes_unfit_are_left_unrounded():
    y = np.repeat(np.arange(6) * 5.0, 2) + np.eye(12)[0]
    fit = lr.fit("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(12) // 2})
    result = lr.diagnose(fit, n_sim=199, rng=1)
    assert result.n_failed == 0
    assert ("left unrounded" in " ".join(result.summary().split())) == (result.to_dict()["rounding"] is None)
