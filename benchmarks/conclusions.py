"""Whether "Does it matter?" and `improve` reach the right conclusion, on synthetic studies of known truth.

    python benchmarks/conclusions.py [--datasets N] [--jobs J] [--out FILE] [NAME ...]

"Holds" is wrong if the right model has another conclusion, or a standard error or an estimate that differs by
as much as "precision" stands for. It is "ruled out" if robust errors or the data without outliers do so,
whatever is advised. "Covers" is about the first model's interval, the one that its diagnosis says to report,
and the final model's own. The file of `--out` also has that for the interval that `improve` says to report.
"""

import argparse
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import trials
from joblib import Parallel, delayed
from trials import AR1, INTERCEPTS, SLOPES, UNSTRUCTURED, VISITS, Trial

import lmmresid as lr

SEED = 2012
N_SIM = 499
INTERACTION = "arm[T.drug]:week"
CLEAR = 0.4  # four to five standard errors
SHARES = {
    "wrongly": "holds, wrongly",
    "ruled_out": "holds, ruled out",
    "covered_before": "Covers at first",
    "reported_covers": "Covers as reported",
    "covers": "Covers after `improve`",
}


@dataclass(frozen=True)
class Study:
    """`right` has the arguments in which the right model differs from the first.

    The first model has only the table as `recorded`, and the right one all that was drawn.
    """

    title: str
    draw: Callable
    formula: str
    truth: float
    options: dict = field(default_factory=dict)
    right: dict = field(default_factory=dict)
    focus: str = INTERACTION
    recorded: Callable = pd.DataFrame.copy


def of_trial(title, trial, **more):
    return Study(
        **{
            "title": title,
            "draw": trial.draw,
            "formula": trial.formula,
            "truth": trial.effect,
            "options": trial.options,
        }
        | more
    )


def confounded(rng):
    """The slope along x is -0.5 within a subject, and 1 between them."""
    subject = np.repeat(np.arange(40), 4)
    usual, own = rng.normal(size=(2, 40))[:, subject]
    swing = 0.6 * rng.normal(size=160)
    y = usual - 0.5 * swing + 0.7 * own + rng.normal(size=160)
    return pd.DataFrame({"subject": subject, "x": usual + swing, "y": y})


def subjects_by_items(rng):
    """The effect of x is 0.3 on average, and differs by subject and by item, often by too little for BIC."""
    subject, item = np.indices((20, 14)).reshape(2, -1)
    x = (subject + item) % 2 - 0.5
    level, slope = rng.normal(size=(2, 20))[:, subject] + rng.normal(size=(2, 14))[:, item]
    y = level + (0.3 + 0.7 * slope) * x + rng.normal(size=280)
    return pd.DataFrame({"subject": subject, "item": item, "x": x, "y": y})


def concentrations(rng):
    data = Trial(subjects=60, weeks=4, trend=-0.1, effect=-0.3, intercept_sd=0.8, error_sd=0.6).draw(rng)
    return data.assign(y=np.exp(data.y))


def at_half_the_limit(data):
    """The lowest 15% lie below the limit, and are set to half of it, as the refusal of "<0.05" suggests."""
    limit = data.y.quantile(0.15)
    return data.assign(y=data.y.where(data.y >= limit, limit / 2))


HEAVY, CONTAMINATED = Trial(errors=trials.heavy), Trial(errors=trials.contaminated)
SKEWED = Trial(errors=trials.skewed, gap=1.5, trend=0.4)
LEAVING = {"subjects": 100, "hazard": trials.logistic}
STUDIES = {
    "dropout_slopes": of_trial(
        "Dropout, slopes",
        Trial(SLOPES, weeks=5, effect=-0.25, slope_sd=0.4, slope_correlation=0.2, error_sd=0.8, **LEAVING),
    ),
    "dropout_unstructured": of_trial(
        "Dropout, `us`",
        Trial(
            VISITS,
            UNSTRUCTURED,
            weeks=4,
            trend=0,
            effect=-0.2,
            intercept_sd=0.4**0.5,
            error_sd=0.6**0.5,
            phi=0.6,
            last_sd=1.5,
            **LEAVING,
        ),
        truth=-0.6,
        focus="arm[T.drug]:factor(week)[T.3]",
    ),
    "heavy_tails": of_trial("t(3) errors", HEAVY),
    "contaminated": of_trial("3% of the errors 5 times as wide", CONTAMINATED),
    "skewed_parallel_groups": of_trial("Skewed errors, parallel groups", SKEWED),
    "heavy_tails_clear": of_trial("t(3) errors, a clear effect", replace(HEAVY, effect=CLEAR)),
    "contaminated_clear": of_trial(
        "Contaminated errors, a clear effect", replace(CONTAMINATED, effect=CLEAR)
    ),
    "skewed_clear": of_trial("Skewed errors, a clear effect", replace(SKEWED, effect=CLEAR)),
    "bend_with_short_follow_up": of_trial(
        "A bend, and shorter follow-up in one arm",
        Trial(effect=0.2, bend=0.2, short_follow_up=True),
        right={"formula": f"{INTERCEPTS} + I(week^2)"},
    ),
    "constant_ratio": of_trial(
        "A constant ratio between the arms",
        Trial(gap=1.5, trend=0.4, growth=0.4),
        right={"formula": INTERCEPTS.replace("y ~", "log(y) ~")},
    ),
    "serial": of_trial("AR(1) of 0.6 ignored", Trial(effect=0.2, phi=0.6), right=AR1),
    "small_noisy_arm": of_trial(
        "A small arm with twice the sd",
        Trial(effect=0.2, every=4, noisy_arm=2),
        right={"variance": "ident(arm)"},
    ),
    "below_a_limit": Study(
        "15% below a limit, set to half of it",
        concentrations,
        INTERCEPTS.replace("y ~", "log(y) ~"),
        truth=-0.3,
        recorded=at_half_the_limit,
    ),
    "confounded_with_the_subject": Study(
        "A covariate confounded with the subject",
        confounded,
        "y ~ x + (1 | subject)",
        truth=-0.5,
        right={"formula": "y ~ x + ave(x, subject) + (1 | subject)"},
        focus="x",
    ),
    "crossed_slopes": Study(
        "Slopes by subject and by item ignored",
        subjects_by_items,
        "y ~ x + (1 | subject) + (1 | item)",
        truth=0.3,
        right={"formula": "y ~ x + (x | subject) + (x | item)"},
        focus="x",
    ),
}


def side(row):
    return np.sign(row["lower"]) + np.sign(row["upper"])


def outcome(name, number):
    """Return what was said of one data set, and whether that was right."""
    study, rng = STUDIES[name], np.random.default_rng([SEED, zlib.crc32(name.encode()), number])
    drawn = study.draw(rng)
    model = {"formula": study.formula, "data": study.recorded(drawn), **study.options}
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=lr.LmmresidWarning):
        fit = lr.fit(**model)
        better = lr.improve(fit, focus=study.focus, n_sim=N_SIM, rng=rng, progress=False)
        found = better.before.does_it_matter()
        answer, table = found.answer, found.table.droplevel("term")
        reported = table.loc[found.to_dict()["reported"]]
        after = better.to_dict()["does_it_matter"]
        right = lr.fit(**model | study.right | {"data": drawn})
        first, true = (one.coefficients().loc[study.focus] for one in (fit, right))
    differs = side(first) != side(true)
    if right.formula.split("~")[0] == fit.formula.split("~")[0]:
        differs |= abs(true.std_error / first.std_error - 1) > 0.25
        differs |= abs(true.estimate - first.estimate) > first.std_error
    final = better.impact.loc[study.focus]
    # On another scale only an effect of zero is the same effect.
    compares = study.truth == 0 or better.fit.formula.split("~")[0] == fit.formula.split("~")[0]
    reported_compares = study.truth == 0 or not np.isnan(reported.error_ratio)
    last = next(row for row in after["intervals"] if row["analysis"] == after["reported"])
    unadvised = table[table.index.isin(["robust", "without_outliers"])]
    return {
        "name": name,
        "answer": answer,
        "wrongly": answer == "holds" and differs,
        "ruled_out": bool((unadvised.changes | unadvised.moves).any()),
        "covered_before": first.lower <= study.truth <= first.upper,
        "reported_covers": reported_compares and reported.lower <= study.truth <= reported.upper,
        "covers": compares and final.lower_after <= study.truth <= final.upper_after,
        "last_reported_covers": compares and last["lower"] <= study.truth <= last["upper"],
        "changes": "; ".join(better.trail["change"]),
        "seconds": time.process_time() - start,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--datasets", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", help="a CSV file for each data set's outcome")
    args = parser.parse_args()
    answers, tables = ["holds", "precision", "changes", "unknown"], []
    print(f"{args.datasets:,} synthetic data sets each, {N_SIM} replicates\n")
    print(f"| Truth | {' | '.join([*answers, *SHARES.values()])} |")
    print(f"|---|{'--:|' * (len(answers) + len(SHARES))}")
    for name in args.names:
        runs = pd.DataFrame(Parallel(args.jobs)(delayed(outcome)(name, at) for at in range(args.datasets)))
        rates = [(runs["answer"] == one).mean() for one in answers]
        rates += runs[list(SHARES)].mean().tolist()
        print(f"| {STUDIES[name].title} | {' | '.join(f'{rate:.3f}' for rate in rates)} |", flush=True)
        tables.append(runs)
        if args.out:
            pd.concat(tables).to_csv(args.out, index=False)


if __name__ == "__main__":
    main()
