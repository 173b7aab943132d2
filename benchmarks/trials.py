"""Synthetic two-arm trials with a known truth, for the benchmarks and tests of what the verdicts tell."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize, special

INTERCEPTS = "y ~ arm * week + (1 | subject)"
SLOPES = "y ~ arm * week + (week | subject)"
VISITS = "y ~ arm * factor(week)"
AR1 = {"correlation": "ar1(week | subject)"}
UNSTRUCTURED = {"correlation": "us(week | subject)", "variance": "ident(week)"}
SHARE_LEAVING = 0.3


def normal(rng, size):
    return rng.normal(size=size)


def heavy(rng, size):
    return rng.standard_t(3, size) / np.sqrt(3)


def contaminated(rng, size):
    return rng.normal(size=size) * np.where(rng.random(size) < 0.03, 5, 1)


def skewed(rng, size):
    return rng.exponential(size=size) - 1


def standardized(x):
    return (x - x.mean()) / x.std()


def lagged(Y):
    return np.c_[Y[:, :1], Y[:, :-1]]


# The chance of leaving after each visit, from the responses Y (subjects, visits), the arm and a level.
def logistic(Y, drug, level):
    return special.expit(level + 1.5 * standardized(Y))


def threshold(Y, drug, level):
    return np.where(standardized(Y) > -level, 0.6, 0.01)


def probit_of_change(Y, drug, level):
    return special.ndtr(level + 0.8 * standardized(Y - lagged(Y)))


def either_extreme(Y, drug, level):
    return special.expit(level + 2 * np.abs(standardized(Y)))


def mean_so_far(Y, drug, level):
    means = Y.cumsum(axis=1) / np.arange(1, Y.shape[1] + 1)
    return -np.expm1(-np.exp(level + 1.2 * standardized(means)))


def opposite_by_arm(Y, drug, level):
    return 0.02 + 0.98 * special.expit(level + 2 * standardized(Y) * np.where(drug, -1, 1)[:, None])


def by_chance(Y, drug, level):
    return np.full(Y.shape, special.expit(level))


@dataclass(frozen=True)
class Trial:
    """A design, and the model that is fitted to it.

    The mean rises by `trend` a week. Under the drug it starts `gap` higher, and rises by `effect` more. The
    errors have a correlation of `phi` a week, and are `noisy_arm` times as large under the drug.
    """

    formula: str = INTERCEPTS
    options: dict[str, str] = field(default_factory=dict)
    subjects: int = 40
    weeks: int = 6
    every: int = 2  # one subject in so many gets the drug
    trend: float = 0.2
    gap: float = 0.0
    effect: float = 0.0
    error_sd: float = 1.0
    noisy_arm: float = 1.0
    errors: Callable = normal
    effects: Callable = normal
    intercept_sd: float = 1.0
    slope_sd: float = 0.0
    slope_correlation: float = 0.0
    site_sd: float = 0.0
    phi: float = 0.0
    last_sd: float = 1.0  # the whole scatter grows evenly to this many times that of the first visit
    bend: float = 0.0
    hazard: Callable | None = None
    skipping: bool = False  # a visit is missed more often after a high value
    late_entry: bool = False  # a third of the subjects come first at the second or third visit
    irregular: bool = False
    short_follow_up: bool = False  # half of those on the drug stop by chance, after three to five visits
    growth: float = 0.0  # the response is exp(growth * (y - 10))
    step: float = 0.0
    eyes: bool = False  # each visit has two rows, whose mean decides who leaves

    def draw(self, rng):
        """Return a synthetic table, which lacks the rows that were not seen."""
        shape = self.subjects, self.weeks
        subject, visit = np.indices(shape)
        drug = np.arange(self.subjects) % self.every == 1
        week = visit
        if self.irregular:
            week = (rng.uniform(0.5, 1.5, shape) * (visit > 0)).cumsum(axis=1)
        Y = 10 + (self.trend + self.effect * drug[:, None]) * week + self.gap * drug[:, None]
        Y = Y + self.bend * (week - week.mean()) ** 2
        Y = Y + self._scatter(rng, week, drug) + self.site_sd * rng.normal(size=10)[subject // 2 % 10]
        if self.growth:
            Y = np.exp(self.growth * (Y - 10))
        if self.step:
            Y = np.round(Y / self.step) * self.step
        columns = {"subject": subject, "site": subject // 2 % 10, "week": week, "y": Y}
        data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        data = data.assign(arm=np.where(drug[data.subject], "drug", "control"))
        data = data[self._seen(rng, Y, drug, week).ravel()].reset_index(drop=True)
        if self.eyes:
            apart = 0.5 * rng.normal(size=self.subjects)[data.subject] + self.error_sd * rng.normal(
                size=len(data)
            )
            eyes = [
                data.assign(eye=eye, y=data.y + sign * apart) for eye, sign in (("left", 1), ("right", -1))
            ]
            data = pd.concat(eyes, ignore_index=True)
        data.attrs["synthetic"] = True
        return data

    def _scatter(self, rng, week, drug):
        errors = self.errors(rng, week.shape)
        for visit in range(1, self.weeks):
            link = self.phi ** (week[:, visit] - week[:, visit - 1])
            errors[:, visit] = link * errors[:, visit - 1] + np.sqrt(1 - link**2) * errors[:, visit]
        intercepts, slopes = self.effects(rng, (2, self.subjects, 1))
        slopes = self.slope_correlation * intercepts + np.sqrt(1 - self.slope_correlation**2) * slopes
        errors *= self.error_sd * np.where(drug, self.noisy_arm, 1)[:, None]
        scatter = errors + self.intercept_sd * intercepts + self.slope_sd * slopes * week
        return scatter * np.linspace(1, self.last_sd, self.weeks)

    def _seen(self, rng, Y, drug, week):
        first = np.zeros((self.subjects, 1))
        if self.late_entry:
            first = rng.choice(3, first.shape, p=[2 / 3, 1 / 6, 1 / 6])
        seen = (np.arange(self.weeks) >= first) & (week <= self.weeks - 1)
        if self.short_follow_up:
            stops = drug & (rng.random(self.subjects) < 0.5)
            seen &= week <= np.where(stops, rng.integers(2, 5, self.subjects), self.weeks)[:, None]
        if self.skipping:
            for visit in range(1, self.weeks - 1):
                skips = rng.random(self.subjects) < special.expit(standardized(Y)[:, visit - 1] - 2.3)
                seen[:, visit] &= ~(skips & seen[:, visit - 1])
        if self.hazard:

            def chances(level):
                return self.hazard(Y[:, :-1], drug, level) * seen[:, :-1]

            level = optimize.brentq(
                lambda level: 1 - np.prod(1 - chances(level), axis=1).mean() - SHARE_LEAVING, -30, 10
            )
            seen[:, 1:] &= np.cumprod(rng.random(Y[:, 1:].shape) >= chances(level), axis=1) > 0
        return seen
