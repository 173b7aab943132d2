"""Responses that no normal model suits, in synthetic trials of 60 subjects at 4 visits.

    python benchmarks/responses.py [--studies N] [kinds] [censoring]

`kinds` gives the share of trials in which the response gets each name. `censoring` gives what becomes of a
slope of -0.3 when the results below a limit are left out or replaced.
"""

import argparse
from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import expit

import lmmresid as lr
from lmmresid.design.build import build_design
from lmmresid.design.specification import Specification
from lmmresid.diagnostics.data.response_kind import response_kind

TERMS = "arm * week + (1 | subject)"
SLOPE = -0.3


def trial(rng, response, subjects=60):
    """Return a synthetic table. `response` takes the generator, the true means and those with errors."""
    subject, week = np.indices((subjects, 4)).reshape(2, -1)
    drug = subject % 2 == 1
    mean = 0.375 + (SLOPE * drug - 0.1) * week + rng.normal(0, 0.8, subjects)[subject]
    y = response(rng, mean, mean + rng.normal(0, 0.6, len(mean)))
    return pd.DataFrame({"subject": subject, "arm": np.where(drug, "drug", "control"), "week": week, "y": y})


def rounded(centre, sd):
    return lambda rng, mean, z: np.round(centre + sd * z)


def replaced(share, part, digits=4):
    """Return a maker of amounts of which the lowest `share` are written as a `part` of the limit, 0.05."""

    def response(rng, mean, z):
        amount = 0.05 * np.exp(z - np.quantile(z, share))
        return np.where(amount < 0.05, 0.05 * part, amount.round(digits))

    return response


UNSUITED = {
    "Yes or no": lambda rng, mean, z: 1 * (z > 0),
    "Ratings, 1 to 5": lambda rng, mean, z: 1 + np.digitize(z, [-1.3, -0.5, 0.3, 1.2]),
    "Ratings, 1 to 7, mostly high": lambda rng, mean, z: np.clip(np.round(5.5 + 1.3 * z), 1, 7),
    "Ratings, 0 to 10": lambda rng, mean, z: np.clip(np.round(5 + 2.2 * z), 0, 10),
    "Percentages piled at 100": lambda rng, mean, z: np.minimum(85 + 15 * z, 100).round(1),
    "Whole percentages piled at 0": lambda rng, mean, z: np.maximum(15 + 15 * z, 0).round(),
    "Percentages piled at both": lambda rng, mean, z: np.clip(50 + 45 * z, 0, 100).round(),
    "Amounts, 30% zeros": lambda rng, mean, z: (rng.random(len(z)) < expit(1 + mean)) * np.exp(z).round(2),
    "Whole amounts, 30% zeros": lambda rng, mean, z: (rng.random(len(z)) < 0.7) * np.exp(6 + z).round(),
    "15% set to the limit": replaced(0.15, 1),
    "15% set to half the limit": replaced(0.15, 0.5),
    "15% set to half the limit, two decimals": replaced(0.15, 0.5, 2),
    "Poisson counts near 1": lambda rng, mean, z: rng.poisson(np.exp(0.6 * mean)),
    "Poisson counts near 8": lambda rng, mean, z: rng.poisson(8 * np.exp(0.6 * mean)),
    "Poisson counts near 25": lambda rng, mean, z: rng.poisson(25 * np.exp(0.6 * mean)),
    "Overdispersed counts near 30": lambda rng, mean, z: rng.poisson(rng.gamma(3, 10 * np.exp(0.6 * mean))),
}
NORMAL = {
    "Normal": lambda rng, mean, z: 50 + z,
    "Rounded to 0.1 sd": rounded(100, 10),
    "Rounded to 0.25 sd, near zero": rounded(14, 4),
    "Rounded to 0.5 sd": rounded(50, 2),
    "Rounded to 1 sd": rounded(20, 1),
    "Rounded to 2 sd": rounded(20.3, 0.5),
    "Rounded to 1 sd, in tenths": lambda rng, mean, z: np.round(0.7 + 0.1 * z, 1),
    "Rounded to 1 sd, around zero": rounded(0, 1),
    "Rounded to 1 sd, around 6": rounded(6, 1),
    "Rounded to 1 sd, around 3": rounded(3, 1),
    "Lognormal, whole numbers": lambda rng, mean, z: np.exp(5 + 0.4 * z).round(),
}


def kind_of(data, response="y", terms=TERMS):
    return response_kind(build_design(Specification(f"{response} ~ {terms}"), data))


def names_given(maker, studies, subjects=60):
    """Return how often each name is given, with None for an ordinary response."""
    rng = np.random.default_rng(1)
    kinds = [kind_of(trial(rng, maker, subjects)) for _ in range(studies)]
    return Counter(kind and kind.name for kind in kinds)


def kinds(studies):
    print("| Response | Named, 60 subjects | Named, 15 subjects | As |\n|---|---|---|---|")
    for title, maker in (UNSUITED | NORMAL).items():
        large, small = (names_given(maker, studies, subjects) for subjects in (60, 15))
        names = ", ".join(f"{name} {count}" for name, count in (large + small).most_common() if name)
        print(f"| {title} | {1 - large[None] / studies:.0%} | {1 - small[None] / studies:.0%} | {names} |")


def censoring(studies):
    print(
        "| Below the limit | Treatment | Slope | Its Monte Carlo error | Bias of the mean |\n"
        + "|---" * 5
        + "|"
    )
    parts = {"Left out": np.nan, "The limit": 1, "Half the limit": 0.5}
    for share in (0.15, 0.4):
        for title, part in parts.items():
            rng, found = np.random.default_rng(1), []
            for _ in range(studies):
                data = trial(rng, lambda rng, mean, z: z)
                true_mean = np.log(0.05) + data.y.mean() - data.y.quantile(share)
                data["y"] = replaced(share, part)(rng, None, data.y)
                fit = lr.fit(f"log(y) ~ {TERMS}", data.dropna())
                found.append(
                    (fit.fixed_effects.estimate["arm[T.drug]:week"], np.log(data.y).mean() - true_mean)
                )
            slope, bias = np.mean(found, axis=0)
            error = np.std(found, axis=0)[0] / np.sqrt(studies)
            print(f"| {share:.0%} | {title} | {slope:.3f} | {error:.3f} | {bias:+.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["kinds", "censoring"])
    parser.add_argument("--studies", type=int, default=200)
    arguments = parser.parse_args()
    for table in arguments.tables:
        {"kinds": kinds, "censoring": censoring}[table](arguments.studies)
