"""The time to an answer, in start-ups: the processor time of importing pandas, SciPy and matplotlib.

    python benchmarks/waiting.py [readme | improve | fit] [--studies NAME ...]

`improve` reads real/cases.json in the folder named by LMMRESID_EXTERNAL_DATA. `fit` needs the `benchmark`
extra. Each command runs on one thread, next to a start-up of its own, and from compiled modules as it does
once it is installed.
"""

import argparse
import compileall
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ |= dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"], "1")

import pandas as pd

import lmmresid as lr

START_UP = ["-c", "import pandas, scipy.linalg, matplotlib.pyplot"]
ORTHODONT = ["check", "orthodont", "distance ~ Sex * I(age - 11) + (I(age - 11) | Subject)"]
RUNS, FITS = 11, 101


def seconds(arguments):
    """Return the processor time of one run of Python."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def start_ups(*arguments):
    """Return a command's time over the mean of a start-up before it and one after it."""
    command = ["-m", "lmmresid", *arguments, "--seed", 1, "--jobs", 1]
    before, own, after = map(seconds, (START_UP, command, START_UP))
    return 2 * own / (before + after)


def readme(_):
    with tempfile.TemporaryDirectory() as folder:
        ratios = [start_ups(*ORTHODONT, "--plot", Path(folder, "orthodont.png")) for _ in range(RUNS)]
    print(f"The README's command: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


def improve(names):
    if not (external := os.environ.get("LMMRESID_EXTERNAL_DATA")):
        print("improve is skipped: set LMMRESID_EXTERNAL_DATA to the folder that holds real/.")
        return
    folder, ratios = Path(external, "real"), {}
    cases = json.loads((folder / "cases.json").read_text())
    for name in names or cases:
        flags = [word for option, value in cases[name]["options"].items() for word in (f"--{option}", value)]
        ratios[name] = start_ups("improve", folder / f"{name}.csv", cases[name]["formula"], *flags)
        print(f"  {name}: {ratios[name]:.1f}", flush=True)
    median, worst = statistics.median(ratios.values()), max(ratios.values())
    print(f"improve on {len(ratios)} studies: {median:.1f} at the median, and {worst:.1f} at most")


def fit(_):
    """One fit of Exam with a random slope from its formula, in turns with mixedlm-rs."""
    from mixedlm_rs import mixedlm

    data = pd.read_csv(Path(__file__).parents[1] / "tests" / "reference" / "data" / "exam.csv")
    mean, ratios = "normexam ~ standLRT + sex", []
    for _ in range(FITS):
        start = time.process_time()
        ours = lr.fit(f"{mean} + (standLRT | school)", data)
        between = time.process_time()
        theirs = mixedlm(mean, data, groups="school", re_formula="~standLRT").fit()
        ratios.append((between - start) / (time.process_time() - between))
        assert abs(ours.loglik - theirs.llf) < 1e-5
    print(f"One fit of Exam, over that of mixedlm-rs: {statistics.median(ratios):.2f}")


def main():
    parts = {part.__name__: part for part in (readme, improve, fit)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--studies", nargs="+", metavar="NAME")
    args = parser.parse_args()
    compileall.compile_dir(Path(lr.__file__).parent, quiet=1)
    for name in args.parts:
        parts[name](args.studies)


if __name__ == "__main__":
    main()
