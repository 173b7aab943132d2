import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import study

import lmmresid as lr

DATA = study().assign(
    time2=lambda d: d.time**2, root=lambda d: d.time**0.5, male=lambda d: 1.0 * (d.sex == "m")
)
DATA = DATA.assign(
    code=DATA.visit.map("v{}".format), wave=np.sin(2 * np.pi * DATA.x), rest=DATA.y - DATA.east
)


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("y ~ I(time^2)", "y ~ time2"),
        ("y ~ I(visit^2 * 0 + time**2)", "y ~ time2"),
        ("y ~ (x + time)^2", "y ~ x * time"),
        ("y ~ sqrt(time) + sin(2 * pi * x)", "y ~ root + wave"),
        ("y ~ factor(visit)", "y ~ code"),
        ("y ~ as.factor(visit) + visit:x", "y ~ code + visit:x"),
        ("y ~ C(visit, Treatment(3))", "y ~ code"),
        ("y ~ I(sex == 'm')", "y ~ male"),
        ("y ~ I(sex != 'm')", "y ~ male"),
        ("y ~ I((visit > 2) + (visit > 4))", "y ~ floor((visit - 1) / 2)"),
        ("y ~ I((visit > 2) - (visit > 4))", "y ~ I(abs(visit - 3.5) < 1)"),
        ("y ~ I(visit > 2 & visit < 5)", "y ~ I(abs(visit - 3.5) < 1)"),
        ("y ~ ifelse(!(visit == 3 | visit == 4), 0, 1)", "y ~ I(abs(visit - 3.5) < 1)"),
        ("y ~ time %in% sex", "y ~ time:sex"),
        ("y ~ as.numeric(factor(visit^2))", "y ~ visit"),
        ("y ~ poly(time, 2)", "y ~ time + time2"),
        ("y ~ np.log(time)", "y ~ log(time, 2)"),
        ("y ~ x + offset(east)", "rest ~ x"),
        ("y - east ~ x", "rest ~ x"),
        ("y ~ -1 + x + (1|site)", "y ~ (1 | site) + x + 0"),
        ("y ~ (1|site) - 1", "y ~ 0 + (1 | site)"),
        ("y ~ (1 | site/phase)", "y ~ 1 + (1 | site) + (1 | phase:site)"),
        ("y ~ (1 | site/(sex/phase))", "y ~ (1 | site) + (1 | site:sex) + (1 | site:sex:phase)"),
        ("y ~ (x || subject)", "y ~ (1 | subject) + (x - 1 | subject)"),
        ("y ~ diag((1 + x | subject))", "y ~ (x || subject)"),
        ("y ~ (phase || subject)", "y ~ (1 | subject) + us(0 + phase | subject)"),
        ("y ~ (1 | factor(visit))", "y ~ (1 | code)"),
        ("y ~\n x +\t(1|site)", "y ~ x + (1 | site)"),
    ],
)
def test_spellings_of_one_model(formula, plain):
    first, second = (lr.fit(one, DATA, method="ml") for one in (formula, plain))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-7)
    assert_allclose(first.residuals(), second.residuals(), atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "Größe",
        "µg",
        "Air.Flow",
        "yield",
        "class",
        "C",
        "log",
        "pi",
        "`dose (mg/l)`",
        "`a | b ~ c`",
        "`1st`",
        "`it's`",
    ],
)
def test_awkward_column_names(name):
    expected = lr.fit("y ~ time + log(time) + (time | subject)", DATA, variance="power(time)")
    data = DATA.rename(
        columns={"time": unicodedata.normalize("NFD", name.strip("`")), "subject": "the child"}
    )
    fit = lr.fit(f"y ~ {name} + log({name}) + ({name} | `the child`)", data, variance=f"power({name})")
    assert fit.loglik == pytest.approx(expected.loglik)
    effects = fit.random_effects()["the child"].columns
    assert [unicodedata.normalize("NFC", effect) for effect in effects] == ["Intercept", name.strip("`")]


def test_names_are_as_written():
    fit = lr.fit("y ~ I(time^2) + (1 | site/phase) + (0 + I(x - 1) | site)", DATA)
    assert list(fit.fixed_effects.index) == ["Intercept", "I(time^2)"]
    assert lr.fit("y ~ I(x>0 & x<1)", DATA).fixed_effects.index[1] == "I(x>0 & x<1)"
    assert {group: list(table) for group, table in fit.random_effects().items()} == {
        "site": ["Intercept", "I(x - 1)"],
        "site:phase": ["Intercept"],
    }
    assert fit.random_effects()["site:phase"].index[0] == "c0:a"


def test_text_in_the_table_is_never_evaluated():
    data = DATA.assign(sex=DATA.sex.map({"f": "1/0", "m": "exit()"})).rename(columns={"x": "exit(3)"})
    assert lr.fit("y ~ sex + log(`exit(3)` + 9)", data).loglik == pytest.approx(
        lr.fit("y ~ sex + log(x + 9)", DATA).loglik
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "one '~'"),
        ("~ x", "one '~'"),
        (None, "one '~'"),
        ("y ~ x +", "term is missing"),
        ("y ~ x + (1 | site", "not closed"),
        ("y ~ x + 1 | site", r"in parentheses"),
        ("y ~ x:(1 | site)", r"on its own"),
        ("y ~ (1 | site + rater)", "a term each"),
        ("y ~ (1 | )", "Cannot read the random term"),
        ("y ~ (0 | site)", "no effects"),
        ("y ~ (1 | site) + (x | site)", "twice"),
        ("y ~ tmie", "no column 'tmie'. Did you mean 'time'"),
        ("y ~ (1 | Subject)", "Did you mean 'subject'"),
        ("y ~ sqrtt(time)", "no function 'sqrtt'. Did you mean 'sqrt'"),
        ("y ~ .", "Name them"),
        ("y ~ x time", "Cannot evaluate 'x time'"),
        ("y ~ log(sex)", "sex"),
        ("y ~ I(x + )", "Cannot evaluate"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(lr.LmmresidError, match=message):
        lr.fit(formula, DATA)
