"""Write the two synthetic data sets into this folder: python datasets/make_synthetic.py

The planted faults are deliberately in other rows and laboratories than those found in the real studies.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SEED = 2012


def toothbrush() -> pd.DataFrame:
    """32 children, half with each toothbrush, in four sessions."""
    rng = np.random.default_rng(SEED)
    child, session = np.repeat(np.arange(1, 33), 4), np.tile(np.arange(1, 5), 32)
    before = np.exp(rng.normal(0.3, 0.2, 32)[child - 1] + rng.normal(0, 0.15, 128))
    error = rng.normal(0, 0.1, 128)
    error[(child == 7) & (session == 3)] = -0.65
    error[(child == 21) & (session == 1)] = -0.55
    after = before * np.exp(np.where(child <= 16, -0.35, -0.25) + rng.normal(0, 0.08, 32)[child - 1] + error)
    brush = np.where(child <= 16, "conventional", "monoblock")
    columns = {"child": child, "session": session, "toothbrush": brush, "before": before, "after": after}
    return pd.DataFrame(columns).round(3)


def cambridge() -> pd.DataFrame:
    """14 laboratories measure ten samples of increasing content, and two values are missing."""
    rng = np.random.default_rng(SEED)
    lab, sample = np.repeat(list("ABCDEFGHIJKLMN"), 10), np.tile(np.arange(1, 11), 14)
    mean = 0.15 * sample + np.repeat(rng.normal(0, 0.03, 14), 10)
    error = rng.normal(0, np.where(np.isin(lab, ["C", "H", "M"]), 0.07, 0.012))
    present = np.delete(np.arange(140), [3, 67])
    error[present[np.array([14, 57, 96]) - 1]] = [0.085, -0.075, 0.08]
    return pd.DataFrame({"lab": lab, "sample": sample, "nicotine": mean + error}).iloc[present].round(4)


if __name__ == "__main__":
    for make in (toothbrush, cambridge):
        make().to_csv(
            Path(__file__).with_name(f"{make.__name__}_synthetic.csv"), index=False, lineterminator="\n"
        )
