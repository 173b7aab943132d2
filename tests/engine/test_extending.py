"""The recipes of docs/architecture.md, followed from outside the package, on synthetic data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import study

import lmmresid as lr
from lmmresid.covariance import CORRELATIONS, RANDOM_STRUCTURES, Correlation
from lmmresid.covariance.random import LinearStructure
from lmmresid.diagnostics.checks import FAMILIES, Family, is_built_in, select
from lmmresid.diagnostics.records import Panel, Points
from lmmresid.diagnostics.statistic import CheckStatistic, NotApplicable


class FirstApart(LinearStructure):
    """The first effect is independent of the others, which have compound symmetry."""

    def matrices(self):
        first, mean = np.diag(np.eye(self.effects)[0]), np.zeros((self.effects, self.effects))
        mean[1:, 1:] = 1 / (self.effects - 1)
        return np.stack([first, mean, np.eye(self.effects) - first - mean])


class Rational(Correlation):
    needs_covariate = True

    def values(self, separations, params):
        return 1 / (1 + (separations[:, None] / np.exp(params[0])) ** 2)

    def starts(self):
        return np.array([[-1.5, 0.0]])

    def report(self, params):
        return {"range": float(np.exp(params[0]))}


class FourthMoment(CheckStatistic):
    name, title = "fourth_moment", "Fourth moment"

    def __call__(self, batch):
        return (batch.studentized_conditional**4).mean(axis=0, keepdims=True)

    def judge(self, fit, outcome):
        x = np.zeros(1)
        points = Points(x, outcome.observed, ["all rows"], outcome.band.outside)
        panel = Panel(
            kind="curve",
            x_label="",
            y_label="Fourth moment",
            band_x=x,
            points=points,
            reading="It should be in the band.",
            meaning="Heavy tails.",
        )
        return self.make_record(outcome, panel, f"it is {outcome.observed[0]:.2f}")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(RANDOM_STRUCTURES, "apart", FirstApart)
    monkeypatch.setitem(CORRELATIONS, "rational", Rational)
    monkeypatch.setitem(FAMILIES, "fourth_moment", Family(lambda request: iter([FourthMoment()])))


def test_a_new_G_and_a_new_correlation_report_all_that_rebuilds_V():
    data = study()
    fit = lr.fit("y ~ x + apart(0 + phase | subject)", data, correlation="rational(time | subject)")
    table = fit.variance_components
    variances, covariances = (
        table[(table.group == "subject") & (table.parameter == one)] for one in ("variance", "covariance")
    )
    G = np.diag(variances.estimate)
    G[np.triu_indices(3, 1)] = G.T[np.triu_indices(3, 1)] = covariances.estimate
    assert G[0, 1] == G[0, 2] == 0 < G[1, 2]
    assert G[1, 1] == pytest.approx(G[2, 2])

    same = np.equal.outer(*[data.subject.to_numpy()] * 2)
    phase, gaps = data.phase.factorize(sort=True)[0], np.subtract.outer(*[data.time.to_numpy()] * 2)
    reach = table.estimate[table.parameter == "range"].item()
    R = same * table.estimate[table.group == "Residual"].item() / (1 + (gaps / reach) ** 2)
    V, X, y = same * G[phase][:, phase] + R, np.column_stack([np.ones(len(data)), data.x]), data.y.to_numpy()
    Vi = np.linalg.inv(V)
    Q = Vi - Vi @ X @ np.linalg.solve(X.T @ Vi @ X, X.T @ Vi)
    logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ Vi @ X)[1]
    assert fit.loglik == pytest.approx(
        -(logdets + y @ Q @ y + (len(y) - 2) * np.log(2 * np.pi)) / 2, abs=1e-7
    )
    assert_allclose(fit.residuals(scale="studentized"), R @ Q @ y / np.sqrt(np.diag(R @ Q @ R)), atol=1e-6)


def test_new_structures_are_compared_and_refused_by_their_traits():
    data = study()
    own, general = (lr.fit(f"y ~ x + {name}(0 + phase | subject)", data) for name in ("apart", "us"))
    assert lr.compare(own, general).df == 3
    with pytest.raises(lr.LmmresidError, match="needs a covariate"):
        lr.fit("y ~ x", data, correlation="rational(1 | subject)")


def test_a_new_check_joins_the_verdict_and_the_summary():
    fit = lr.fit("y ~ x + apart(0 + phase | subject)", study(), correlation="rational(time | subject)")
    result = lr.diagnose(fit, checks=["default", "fourth_moment"], n_sim=99, rng=1)
    check = result.checks["fourth_moment"]
    assert check.observed[0] == pytest.approx((fit.residuals(scale="studentized") ** 4).mean())
    assert "fourth_moment" in result.summary(verbose=True)
    assert "fourth_moment" in result.to_dict()["checks"]


def test_one_line_of_the_table_puts_a_check_in_the_default_set(monkeypatch):
    fit = lr.fit("y ~ x + (1 | subject)", study())
    before = list(select(fit._record, None, None).statistics)
    family = Family(lambda request: iter([FourthMoment()]), default=True, takes_argument=True)
    monkeypatch.setitem(FAMILIES, "fourth_moment", family)
    assert list(select(fit._record, None, None).statistics) == [*before, "fourth_moment"]
    assert "fourth_moment" not in select(fit._record, None, None, rules=1).statistics
    record = lr.diagnose(fit, checks="fourth_moment[x]", n_sim=99, rng=1).checks["fourth_moment"]._record
    assert (record.family, record.argument) == ("fourth_moment", "x")
    assert is_built_in("fourth_moment[x]") and is_built_in("default") and not is_built_in("fifth_moment")


@pytest.mark.parametrize("steps_aside", [False, True])
def test_a_check_that_steps_aside_is_listed_as_skipped_only_if_it_was_named(monkeypatch, steps_aside):
    def statistics(request):
        raise NotApplicable("it never applies")

    monkeypatch.setitem(FAMILIES, "never", Family(statistics, default=True, steps_aside=steps_aside))
    fit = lr.fit("y ~ x + (1 | subject)", study())
    assert ("never" in select(fit._record, None, None).skipped) != steps_aside
    assert select(fit._record, ["default", "never"], None).skipped["never"] == "it never applies"
