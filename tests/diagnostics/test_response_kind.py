"""Responses that no normal model suits. The trials are synthetic, and the other data real."""

import numpy as np
import pytest
from responses import NORMAL, UNSUITED, kind_of, names_given, trial

import lmmresid as lr
from lmmresid.io.catalogue import dataset_names

NAMES = {
    "Yes or no": "binary",
    "Ratings, 1 to 5": "ordinal",
    "Ratings, 1 to 7, mostly high": "ordinal",
    "Ratings, 0 to 10": "ordinal",
    "Percentages piled at 100": "ceiling",
    "Whole percentages piled at 0": "floor",
    "Percentages piled at both": "floor and ceiling",
    "Amounts, 30% zeros": "floor",
    "Whole amounts, 30% zeros": "floor",
    "15% set to the limit": "floor",
    "15% set to half the limit": "floor",
    "Poisson counts near 1": "count",
    "Poisson counts near 8": "count",
    "Poisson counts near 25": "count",
}
LIKE_A_SCALE = "Rounded to 1 sd, around 3"


@pytest.mark.long
@pytest.mark.parametrize("title", NAMES)
def test_it_is_named_in_most_trials(title):
    assert names_given(UNSUITED[title], 50)[NAMES[title]] >= 40


@pytest.mark.long
@pytest.mark.parametrize("title", [title for title in NORMAL if title != LIKE_A_SCALE])
def test_rounding_alone_is_seldom_named(title):
    assert names_given(NORMAL[title], 50)[None] >= 45


@pytest.mark.parametrize("title", NAMES)
def test_a_transformation_does_not_hide_it(title):
    data = trial(np.random.default_rng(1), UNSUITED[title])
    plain = kind_of(data)
    assert plain is not None
    for response in ("log1p(y)", "sqrt(y)", "log(y)" if data.y.min() > 0 else "log(y + 0.5)"):
        assert kind_of(data, response) == plain


@pytest.mark.parametrize(
    "maker", [NORMAL[LIKE_A_SCALE], UNSUITED["Poisson counts near 1"], UNSUITED["Poisson counts near 25"]]
)
def test_the_words_admit_that_whole_numbers_may_be_rounded(maker):
    assert "rounded" in kind_of(trial(np.random.default_rng(1), maker)).words


def test_a_two_part_model_is_named_only_for_zeros():
    for title, has_zeros in (("Amounts, 30% zeros", True), ("15% set to the limit", False)):
        assert ("two-part" in kind_of(trial(np.random.default_rng(1), UNSUITED[title])).words) == has_zeros


def test_it_stands_above_the_verdict():
    data = trial(np.random.default_rng(1), UNSUITED["Yes or no"], subjects=15)
    result = lr.diagnose(lr.fit("y ~ week", data), n_sim=19, checks="shape", rng=1)
    summary = result.summary()
    assert summary.index("discrete") < summary.index("PASS" if result.passed else "FAIL")


BUNDLED = {
    "cambridge_synthetic": "log(nicotine) ~ factor(sample) + (1 | lab)",
    "coop": "Conc ~ Spc + (1 | Lab/Bat)",
    "flaxseed": "oil ~ treatment + factor(block)",
    "machines": "score ~ Machine + (1 | Worker)",
    "orthodont": "distance ~ Sex * age + (age | Subject)",
    "ovary": "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time) + (1 | Mare)",
    "pastes": "strength ~ 1 + (1 | batch/cask)",
    "penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "stackloss": "loss ~ air + water + acid",
    "toothbrush_synthetic": "after ~ before + toothbrush + (1 | child)",
    "wheat2": "yield ~ variety + (1 | Block)",
}


@pytest.mark.parametrize("name", dataset_names())
def test_bundled_responses_are_ordinary(name):
    assert kind_of(lr.load_dataset(name), *BUNDLED[name].split(" ~ ")) is None


@pytest.mark.parametrize(
    ("name", "response", "terms", "expected"),
    [
        ("respiratory", "outcome", "treat + (1 | center:id)", "binary"),
        ("owls", "SiblingNegotiation", "FoodTreatment + (1 | Nest)", "count"),
        ("epilepsy", "log1p(y)", "treatment + period + (1 | subject)", "count"),
        ("mmse", "MMSE", "age + (1 | ID)", "ceiling"),
        ("morley", "Speed", "1 + (1 | Expt)", None),
        ("vision", "acuity", "power + (1 | subject/eye)", None),
        ("prothro", "pro", "time * treat + (time | id)", None),
    ],
)
def test_real_studies(external, name, response, terms, expected):
    kind = kind_of(external(f"real/{name}"), response, terms)
    assert (kind and kind.name) == expected
