"""Whether the results of several columns, sheets or labels lie at one level, as replicates do."""

from collections.abc import Hashable, Iterator, Sequence
from enum import IntEnum

import numpy as np
import pandas as pd
from scipy import special

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.shell import flag
from lmmresid.errors import listing
from lmmresid.interlaboratory.layout.tables import is_series
from lmmresid.interlaboratory.measurements import Measurements
from lmmresid.io.wide import as_selection
from lmmresid.model.precision.repeats import exceeds, scatter_within

_MAD_TO_SD = 1.4826
# Replicates may drift, but not by so many standard deviations between laboratories.
_APART = 3.0
# The p-value of a shift that most laboratories share. It is small because a doubt stops the command.
_CLEAR = 0.001
_MOST_LEVELS = 200  # that are compared in one sample; it bounds the time


class Difference(IntEnum):
    """How far the levels of a factor lie apart."""

    NONE = 0
    SLIGHT = 1  # beyond chance, but no more than a drift might be
    PLAIN = 2


def codes_of(labels: pd.DataFrame, names: Sequence[str]) -> Ints:
    """Return a number for each combination of these columns."""
    codes = np.zeros(len(labels), dtype=np.intp)
    for name in names:
        codes = pd.factorize(codes * (len(labels) + 1) + pd.factorize(labels[name])[0])[0]
    return codes


def difference(values: Floats, labs: Ints, levels: Ints, samples: Ints) -> Difference:
    """Return how far the `levels` lie apart in any of the `samples`. Medians keep gross errors out of it."""
    frame = pd.DataFrame({"value": values, "lab": labs, "level": levels, "sample": samples}).dropna()
    means = frame.groupby(["sample", "lab", "level"])["value"].mean()
    tables = [own.unstack("level").to_numpy()[:, :_MOST_LEVELS] for _, own in means.groupby("sample")]
    return max((_difference(table, len(tables)) for table in tables), default=Difference.NONE)


def labs_agree_with_themselves(values: Floats, labs: Ints, samples: Ints) -> bool:
    """Whether the results of one laboratory are clearly closer than those of different ones."""
    known = ~np.isnan(values)
    ranks = np.asarray(pd.Series(values[known]).groupby(samples[known]).rank(pct=True), dtype=float)
    cells = (samples * (labs.max() + 1) + labs)[known]
    return exceeds(scatter_within(samples[known], ranks), scatter_within(cells, ranks))


def replicates_as_analytes(results: Measurements, responses: Sequence[Hashable]) -> Iterator[str]:
    """Yield a warning if columns that were named as analytes look like replicates."""
    values, labs, names = results.value, results.lab, list(map(str, responses))
    if len(names) < 2:
        return
    columns = np.array([list(responses).index(one.analyte) for one in results.materials])[results.material]
    # Each column has the same samples, in the same order.
    samples = results.material % (len(results.materials) // len(names))
    if difference(values, labs, columns, samples) == Difference.PLAIN:
        return
    if np.bincount(results.material * len(results.labs) + labs).max() > 1:
        # A laboratory has several rows, which are its samples if the columns agree within each.
        is_alike = labs_agree_with_themselves(values, results.row, samples * len(results.labs) + labs)
    else:
        is_alike = is_series(names) or labs_agree_with_themselves(values, labs, samples)
    if is_alike:
        yield (
            f"Columns {listing(map(repr, names), 4)} were taken as {len(names)} analytes, "
            "but lie at one level, as replicates do. If they are replicates, these figures are wrong: write "
            f"{flag('replicates', as_selection(names))} in place of --response and its columns. In Python, "
            f'stack them with read_table(path, wide={names!r}) and give response="value".'
        )


def samples_as_replicates(results: Measurements, unused: pd.DataFrame) -> Iterator[Hashable]:
    """Yield the unused columns whose levels lie plainly apart within the cells, as samples do."""
    cells = results.material * len(results.labs) + results.lab
    most = np.bincount(cells).max()
    for name, column in unused.items():
        levels = pd.factorize(column.astype(str))[0][results.row]
        is_label = 1 < len(np.unique(levels)) <= most
        if is_label and difference(results.value, results.lab, levels, results.material) == Difference.PLAIN:
            yield name


def _spread(values: Floats) -> float:
    """Return a robust standard deviation, or the usual one where most values are equal."""
    return float(_MAD_TO_SD * np.median(abs(values - np.median(values))) or values.std())


def _difference(means: Floats, n_samples: int) -> Difference:
    """Return how far the lowest and highest column of `means` (laboratories, levels) lie apart."""
    counts = (~np.isnan(means)).sum(axis=0)
    means = means[:, (counts > 1) & (3 * counts >= counts.max())]  # a few laboratories show no level
    if means.shape[1] < 2:
        return Difference.NONE
    centres = np.nanmedian(means, axis=0)
    low, high = means[:, centres.argmin()], means[:, centres.argmax()]
    shifts = (high - low)[~np.isnan(high - low)]
    between = max(_spread(own[~np.isnan(own)]) for own in (low, high))
    is_far = np.ptp(centres) > _APART * between
    if len(shifts) < 2:  # other laboratories took part
        return Difference.SLIGHT if is_far else Difference.NONE
    if not shifts.any():
        return Difference.NONE
    n_pairs = n_samples * means.shape[1] * (means.shape[1] - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = abs(shifts.mean()) / shifts.std(ddof=1) * len(shifts) ** 0.5
    by_signs = special.bdtr((shifts <= 0).sum(), len(shifts), 0.5)
    is_clear = n_pairs * min(special.stdtr(len(shifts) - 1, -t), by_signs) < _CLEAR
    # A spread from few laboratories may be small by chance, so the shift must be shared or far larger.
    if is_far and (is_clear or np.ptp(centres) > _APART**2 * between * max(1, 6 / len(shifts)) ** 2):
        return Difference.PLAIN
    if np.median(shifts) > _APART * max(between, _spread(shifts)) and len(shifts) > 5:
        return Difference.PLAIN
    return (
        Difference.SLIGHT
        if is_clear or (is_far and (shifts > 0).all() and len(shifts) < 6)
        else Difference.NONE
    )
