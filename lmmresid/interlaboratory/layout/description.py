"""A reading of a file, in words."""

import numpy as np

from lmmresid.core.words import plural
from lmmresid.errors import listing
from lmmresid.interlaboratory.layout.levels import codes_of
from lmmresid.interlaboratory.layout.roles import Reading
from lmmresid.interlaboratory.layout.stacking import Stacked


def size(stacked: Stacked, reading: Reading) -> str:
    """Return a phrase such as "8 laboratories × 5 samples × 3 replicates"."""
    cells = stacked.cells
    cells = cells[
        cells[stacked.header].isin(reading.columns) & (cells[[stacked.lab, stacked.result]] != "").all(axis=1)
    ]
    analyte = reading.analyte(stacked)
    samples = [name for name in reading.samples if name != analyte]
    parts = [plural(cells[stacked.lab].nunique(), "laboratory", "laboratories")]
    if analyte is not None:
        parts.append(plural(cells[analyte].nunique(), "analyte"))
    if samples or analyte is None:
        parts.append(plural(int(codes_of(cells, samples).max()) + 1, "sample"))
    counts = np.bincount(codes_of(cells, [stacked.lab, *reading.samples]))
    most = "1 result" if counts.max() == 1 else plural(int(counts.max()), "replicate")
    return " × ".join([*parts, most if counts.min() == counts.max() else f"up to {most}"])


def described(stacked: Stacked, reading: Reading, statistics: list[str]) -> str:
    """Return what was taken, and which part of the file has which role. `statistics` are unused columns."""

    def named(factor: str) -> str:
        if factor == stacked.header:
            return f"the columns {listing(map(repr, reading.columns), 8)}"
        if factor in stacked.places:
            return f"the {factor.rstrip('_')} {listing(map(repr, stacked.cells[factor].unique()), 8)}"
        return f"column {factor!r}"

    analyte = reading.analyte(stacked)
    parts = [f"Laboratories: {named(stacked.lab)}"]
    if analyte is not None:
        parts.append(f"Analytes: {named(analyte)}")
    if samples := [name for name in reading.samples if name != analyte]:
        parts.append(f"Samples: {' and '.join(map(named, samples))}")
    cell = [stacked.lab, *reading.samples]
    n_cells = codes_of(stacked.cells, cell).max()
    others = [name for name in (*stacked.places, *stacked.labels) if name not in reading.samples]
    n_rows = codes_of(stacked.cells, [*cell, stacked.header]).max()
    replicates = [
        name
        for name in others
        if name in (*reading.roles.replicates, *stacked.places)
        or (
            n_rows + 1
            < len(stacked.cells)
            == codes_of(stacked.cells, [*cell, stacked.header, name]).max() + 1
        )
    ]
    # Of a running number and a replicate's own, the second says more.
    counters = [name for name in replicates if name not in (*reading.roles.replicates, *stacked.places)]
    counters.sort(key=lambda name: stacked.cells[name].nunique())
    replicates = [name for name in replicates if name not in counters[1:]]
    if stacked.header not in reading.samples:
        if len(reading.columns) > 1 and codes_of(stacked.cells, [*cell, stacked.header]).max() > n_cells:
            replicates.append(stacked.header)
        else:
            parts.append(f"Results: column {listing(map(repr, reading.columns), 8)}")
    if replicates:
        parts.append(f"Replicates: {' and '.join(map(named, replicates))}")
    if statistics:
        parts.append(f"Not used, being statistics of the results: {listing(map(repr, statistics), 8)}")
    left = [name for name in others if name not in replicates]
    left += [name for name in stacked.cells[stacked.header].unique() if name not in reading.columns]
    if left:
        parts.append(f"Not used: {listing(map(repr, left), 8)}")
    return f"Taken as {size(stacked, reading)}. {'. '.join(parts)}."
