"""How often the checks find a planted fault, beside Shapiro-Wilk on raw residuals: python benchmarks/power.py

The data are synthetic: 32 groups of 4 rows, a covariate, and a random intercept as variable as the errors.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import lmmresid as lr

DATASETS, N_SIM, SEED = 1_000, 1_999, 2012
CHECKS = {
    "Verdict": None,
    "QQ": "conditional_qq",
    "Interval": "conditional_interval",
    "Effects QQ": "random_qq[Intercept|g]",
    "Trend": "variance_trend",
    "Spread": "group_spread[g]",
}
EVEN = np.repeat(np.arange(32), 4)
UNEVEN = np.repeat(np.arange(32), [1] * 24 + [13] * 8)
# name -> the groups, and from a generator and x the effects and the errors
FAULTS = {
    "None": (EVEN, lambda rng, x: (rng.normal(size=32), rng.normal(size=128))),
    "None; 24 groups of 1 and 8 of 13, effects 3 times the errors": (
        UNEVEN,
        lambda rng, x: (3 * rng.normal(size=32), rng.normal(size=128)),
    ),
    "One outlier of 5 sd": (EVEN, lambda rng, x: (rng.normal(size=32), np.r_[5, rng.normal(size=127)])),
    "Heavy tails (t, 4 df)": (
        EVEN,
        lambda rng, x: (rng.normal(size=32), rng.standard_t(4, 128) / np.sqrt(2)),
    ),
    "Skewed effects (exponential)": (EVEN, lambda rng, x: (rng.exponential(size=32), rng.normal(size=128))),
    "One group 3 times as noisy": (
        EVEN,
        lambda rng, x: (rng.normal(size=32), rng.normal(size=128) * np.where(EVEN, 1, 3)),
    ),
    "Spread triples along x": (EVEN, lambda rng, x: (rng.normal(size=32), rng.normal(size=128) * (0.5 + x))),
}


def alarms(fault: str, number: int) -> list[bool]:
    rng = np.random.default_rng([SEED, list(FAULTS).index(fault), number])
    (group, draw), x = FAULTS[fault], rng.uniform(size=128)
    effects, errors = draw(rng, x)
    fit = lr.fit("y ~ x + (1 | g)", pd.DataFrame({"g": group, "x": x, "y": 5 * x + effects[group] + errors}))
    result = lr.diagnose(fit, n_sim=N_SIM, rng=rng, n_jobs=1, progress=False)
    ours = [not (result if name is None else result.checks[name]).passed for name in CHECKS.values()]
    return [*ours, stats.shapiro(fit.residuals()).pvalue <= 0.05]


if __name__ == "__main__":
    print(f"| Fault | {' | '.join(CHECKS)} | Shapiro-Wilk |\n|---|{'--:|' * (len(CHECKS) + 1)}")
    for fault in FAULTS:
        rates = np.mean(
            Parallel(n_jobs=-1)(delayed(alarms)(fault, number) for number in range(DATASETS)), axis=0
        )
        print(f"| {fault} | {' | '.join(f'{rate:.3f}' for rate in rates)} |", flush=True)
