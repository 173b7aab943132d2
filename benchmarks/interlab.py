"""False alarms, power, coverage and speed of `lr.interlab`, on synthetic studies.

    python benchmarks/interlab.py [--studies N] [--n-sim N] [TABLE ...]

`alarms` has clean studies, and gives the share with any flag, by the bands and by the standards' own limits.
`power` plants one fault in a twentieth as many studies, with ten times the replicates. `gross` makes a
quarter of the laboratories grossly wrong, in a tenth as many with five times the replicates. `coverage` is
that of the confidence limits, and `speed` is in process time.
"""

import argparse
import time
import zlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import lmmresid as lr
from lmmresid.core.seeds import Streams
from lmmresid.interlaboratory import critical, estimates, standard_tests
from lmmresid.interlaboratory.cells import Cells
from lmmresid.interlaboratory.simultaneous import study_band


@dataclass(frozen=True)
class Plan:
    """Standard deviations are in units of s_r. `lasting` is the share of s_L² common to all materials.

    A cell has one of the `replicates`, where 0 makes it missing. Laboratory 0 has the `bias` and `noise`.
    """

    labs: int = 8
    materials: int = 5
    replicates: tuple[int, ...] = (3,)
    s_L: float = 1.0
    lasting: float = 0.0
    step: float = 0.0
    bias: float = 0.0
    noise: float = 1.0
    gross: tuple[float, ...] = ()  # in s_R, on the first material, in turn for a quarter of the laboratories
    gross_noise: float = 1.0

    def draw(self, rng):
        shape = (self.materials, self.labs)
        effects = self.s_L * np.sqrt(1 - self.lasting) * rng.normal(size=shape)
        effects += self.s_L * np.sqrt(self.lasting) * rng.normal(size=self.labs)
        effects[:, 0] += self.bias * np.hypot(1, self.s_L)
        wrong = self.labs // 4
        effects[0, :wrong] += np.resize(self.gross or 0, wrong) * np.hypot(1, self.s_L)
        cell = np.repeat(np.arange(effects.size), rng.choice(self.replicates, effects.size))
        material, lab = np.divmod(cell, self.labs)
        y = effects.ravel()[cell] + rng.normal(size=len(cell)) * np.where(lab == 0, self.noise, 1) * np.where(
            cell < wrong, self.gross_noise, 1
        )
        y += rng.uniform(50, 500, self.materials)[material]
        return {"y": np.rint(y / self.step) if self.step else y, "lab": lab, "material": material}


UNEVEN = Plan(replicates=(0, 1, 2, 2, 3, 10))
CLEAN = {
    "8 labs, 5 materials, 3 replicates": Plan(),
    "30 labs, 10 materials, 2 replicates": Plan(30, 10, (2,)),
    "0 to 10 replicates, s_L = 0": replace(UNEVEN, s_L=0),
    "0 to 10 replicates, s_L = s_r / 2": replace(UNEVEN, s_L=0.5),
    "0 to 10 replicates, s_L = 3 s_r": replace(UNEVEN, s_L=3),
    "70% of s_L² lasting across materials": Plan(s_L=2, lasting=0.7),
    "rounded to steps of 2 s_r": Plan(step=2),
}
FAULTY = {
    "high by 1 s_R": Plan(12, 10, bias=1),
    "high by 1.5 s_R": Plan(12, 10, bias=1.5),
    "noisy by a factor of 1.75": Plan(12, 10, noise=1.75),
}


GROSS = {
    f"{labs} labs, {name}": Plan(labs, **fault)
    for labs in (8, 12, 20, 28)
    for name, fault in {
        "high by 40 s_R": {"gross": (40,)},
        "high and low by 40 s_R": {"gross": (40, -40)},
        "high by 15 s_R": {"gross": (15,)},
        "27 times as noisy": {"gross_noise": 27},
    }.items()
}


def materials_of(data):
    rows = (data["material"] == at for at in np.unique(data["material"]))
    return [Cells.of(data["lab"][own], data["y"][own]) for own in rows]


def stream(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def studies(name, plan, count, n_sim):
    rng = stream(name)
    for _ in range(count):
        yield lr.interlab(plan.draw(rng), response="y", lab="lab", material="material", n_sim=n_sim, rng=rng)


def alarms(count, n_sim):
    """Without the tables of `lr.interlab`, which would take most of the time."""

    def of(plan, rng):
        materials = materials_of(plan.draw(rng))
        found = {"bands": study_band(materials, plan.labs, 0.05, n_sim, Streams(rng)).p_value <= 0.05}
        largest = [(one, np.abs(one.as_h(one.mean[:, 0])), one.as_k(one.sd)) for one in materials]
        for level in critical.LEVELS:
            found[f"h, k at {100 * level:g}%"] = any(
                (h > limit["h"]).any() or (k > limit["k"]).any()
                for one, h, k in largest
                for limit in [standard_tests.critical_values(one, level)]
            )
        marks = {test.flag for one in materials for test in standard_tests.outlier_tests(one)} - {""}
        return found | {"straggler": bool(marks), "outlier": "outlier" in marks}

    rngs = {name: stream(name) for name in CLEAN}
    return {
        name: pd.DataFrame(of(CLEAN[name], rng) for _ in range(count)).mean() for name, rng in rngs.items()
    }


def power(count, n_sim):
    def of(study):
        lab, cells = study.labs.loc[0], study.cells.xs(0, level="lab")
        return {
            "stands out": bool(lab["bias"] or lab["noisy"]),
            "stands out or leans": bool(lab["bias"] or lab["noisy"] or lab["leans"]),
            "a cell outside": cells[["h_outside", "k_outside"]].any(axis=None),
        }

    return {
        name: pd.DataFrame(map(of, studies(name, plan, count // 20, 10 * (n_sim + 1) - 1))).mean()
        for name, plan in FAULTY.items()
    }


def gross(count, n_sim):
    def of(plan, rng):
        band = study_band(materials_of(plan.draw(rng)), plan.labs, 0.05, 5 * (n_sim + 1) - 1, Streams(rng))
        outside, wrong = band.cells[0]["k_outside" if plan.gross_noise > 1 else "h_outside"], plan.labs // 4
        return {
            "study fails": band.p_value <= 0.05,
            "wrong cells found": outside[:wrong].mean(),
            "all of them found": outside[:wrong].all(),
            "a sound cell blamed": outside[wrong:].any(),
        }

    rngs = {name: stream(name) for name in GROSS}
    return {
        name: pd.DataFrame(of(GROSS[name], rng) for _ in range(count // 10)).mean()
        for name, rng in rngs.items()
    }


def coverage(count, n_sim):
    def of(plan, rng):
        data = plan.draw(rng)
        found = estimates.precision(Cells.of(data["lab"], data["y"]), 0.05)
        truth = {"s_r": 1, "s_L": plan.s_L, "s_R": np.hypot(1, plan.s_L)}
        return {name: found[f"{name}_lower"] <= one <= found[f"{name}_upper"] for name, one in truth.items()}

    found = {}
    for replicates in ((2,), (1, 2, 2, 3, 10)):
        for s_L in (0.3, 1, 3):
            name, plan = f"8 labs, replicates {replicates}, s_L = {s_L}", Plan(8, 1, replicates, s_L)
            rng = stream(name)
            found[name] = pd.DataFrame(of(plan, rng) for _ in range(count)).mean()
    return found


def speed(count, n_sim):
    data, start = Plan(30, 10).draw(stream("speed")), time.process_time()
    study = lr.interlab(data, response="y", lab="lab", material="material", rng=1)
    analysed = time.process_time()
    study.to_html()
    return {"30 labs, 10 materials": {"analysis": analysed - start, "report": time.process_time() - analysed}}


if __name__ == "__main__":
    tables = {table.__name__: table for table in (alarms, power, gross, coverage, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(tables), metavar="TABLE")
    parser.add_argument("--studies", type=int, default=2_000)
    parser.add_argument("--n-sim", type=int, default=199)
    args = parser.parse_args()
    for name in args.tables:
        table = pd.DataFrame(tables[name](args.studies, args.n_sim)).T
        print(f"{name} (synthetic studies)\n{table.round(3).to_string()}\n", flush=True)
