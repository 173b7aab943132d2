"""How often each verdict fails on synthetic trials with dropout, or with errors that are not normal.

    python benchmarks/verdicts.py [--datasets N] [--jobs J] [TABLE ...]

`dropout` and `tails` have the right mean and covariance, and `faults` wrong ones. `time` has the cost of a
default run with each, as a ratio.
"""

import argparse
import time
import warnings
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
import trials
from joblib import Parallel, delayed
from trials import AR1, SLOPES, UNSTRUCTURED, VISITS, Trial

import lmmresid as lr

SEED = 2012
N_SIM = 199
WITH_SLOPES = Trial(SLOPES, subjects=100, weeks=5, effect=-0.25, slope_sd=0.45)
MODELS = {
    "Slopes": WITH_SLOPES,
    "`us`": Trial(VISITS, UNSTRUCTURED, subjects=100, weeks=4, effect=-0.2, phi=0.6, last_sd=1.5),
    "`ar1`": Trial("y ~ arm * week", AR1, subjects=100, weeks=5, effect=-0.2, phi=0.7, intercept_sd=0),
}
HAZARDS = {
    "logistic in the last value": trials.logistic,
    "a step in the last value": trials.threshold,
    "probit in the last change": trials.probit_of_change,
    "higher at either extreme": trials.either_extreme,
    "log-log in the mean so far": trials.mean_so_far,
    "opposite in the two arms": trials.opposite_by_arm,
}
LEAVING = replace(WITH_SLOPES, hazard=trials.logistic)
FAULTS = {
    "A slope of 0.4 sd a week left out": {"slope_sd": 0.4},
    "AR(1) of 0.6 ignored": {"phi": 0.6},
    "A bend of 0.2 sd a week²": {"bend": 0.2},
}
BESIDE = {
    "dropout": {"hazard": trials.logistic, "subjects": 100, "weeks": 5},
    "t(3) errors": {"errors": trials.heavy},
}
TABLES = {
    "dropout": {
        **{
            f"{model}; {name}": replace(trial, hazard=hazard)
            for model, trial in MODELS.items()
            for name, hazard in HAZARDS.items()
        },
        "Slopes; leaving by chance": replace(LEAVING, hazard=trials.by_chance),
        "Slopes; logistic, with skipped visits": replace(LEAVING, skipping=True),
        "Slopes; logistic, with late entry": replace(LEAVING, late_entry=True),
        "Slopes; logistic, at irregular times": replace(LEAVING, irregular=True, weeks=6),
        "Slopes; logistic, rounded to half an sd": replace(LEAVING, step=0.5),
        "Slopes; logistic, in 10 sites": replace(LEAVING, formula=f"{SLOPES} + (1 | site)", site_sd=0.7),
        "Slopes; logistic in the mean of two eyes": replace(
            LEAVING, formula=f"{SLOPES} + (1 | subject:eye)", eyes=True, subjects=60
        ),
    },
    "tails": {
        "Normal": Trial(),
        "t(3) errors": Trial(errors=trials.heavy),
        "3% of the errors 5 times as wide": Trial(errors=trials.contaminated),
        "Exponential errors": Trial(errors=trials.skewed),
        "Exponential effects": Trial(effects=trials.skewed),
        "t(3) errors under `ar1`": Trial(options=AR1, errors=trials.heavy, phi=0.5),
        "t(3) errors, slopes and dropout": replace(LEAVING, errors=trials.heavy),
    },
    "faults": {
        f"{fault}, beside {name}": Trial(**wrong, **beside)
        for name, beside in BESIDE.items()
        for fault, wrong in FAULTS.items()
    },
}


def failures(table, name, number, n_sim=N_SIM):
    """Return which verdicts fail for one data set."""
    trial, rng = TABLES[table][name], np.random.default_rng([SEED, zlib.crc32(name.encode()), number])
    with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
        fit = lr.fit(trial.formula, trial.draw(rng), **trial.options)
        result = lr.diagnose(fit, n_sim=n_sim, rng=rng, progress=False)
        found = {"Verdict": not result.passed}
        if table != "dropout":
            found["Structure"] = result.structure_passed is False
        elif number % 10 == 0:
            found["With `dropout=False`"] = not lr.diagnose(fit, n_sim=n_sim, rng=rng, dropout=False).passed
    return found


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def print_times(repeats=3):
    print("\n| Model | Allowing for dropout | With the structure verdict too |\n|---|--:|--:|")
    for name, trial in MODELS.items():
        data = replace(trial, hazard=trials.logistic).draw(np.random.default_rng(SEED))
        fit = lr.fit(trial.formula, data, **trial.options)
        runs = [
            lambda fit=fit: lr.diagnose(fit, rng=1, dropout=False),
            lambda fit=fit: lr.diagnose(fit, rng=1),
            lambda fit=fit: lr.diagnose(fit, rng=1).structure_passed,
        ]
        plain, *others = np.median([[seconds(run) for run in runs] for _ in range(repeats)], axis=0)
        print(f"| {name} | {' | '.join(f'{one / plain:.2f}' for one in others)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", default=[*TABLES, "time"])
    parser.add_argument("--datasets", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--rows", default="", help="only the rows whose name holds this text")
    args = parser.parse_args()
    for table in args.tables:
        if table == "time":
            print_times()
            continue
        print(f"\n{table}: {args.datasets:,} synthetic data sets each, {N_SIM:,} replicates\n")
        for row, name in enumerate(one for one in TABLES[table] if args.rows in one):
            runs = Parallel(args.jobs)(delayed(failures)(table, name, at) for at in range(args.datasets))
            rates = pd.DataFrame(runs).astype(float).mean()
            if not row:
                print(f"| Truth | {' | '.join(rates.index)} |\n|---|{'--:|' * len(rates)}")
            print(f"| {name} | {' | '.join(f'{rate:.3f}' for rate in rates)} |", flush=True)


if __name__ == "__main__":
    main()
