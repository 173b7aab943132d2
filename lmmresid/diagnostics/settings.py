"""What a diagnosis is asked to do, and how many replicates it takes."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from lmmresid.bands import check_alpha, check_level
from lmmresid.core.seeds import Streams
from lmmresid.core.workers import check_jobs
from lmmresid.diagnostics.checks import LATEST_RULES, Wanted
from lmmresid.diagnostics.data.rounding import check_rounding
from lmmresid.diagnostics.drawing.dropout import check_dropout
from lmmresid.engine import expected_seconds
from lmmresid.model import FitRecord
from lmmresid.model.question import Focus

# What n_sim="auto" means for a diagnosis. The search of `improve` makes many, and has smaller numbers.
_DIAGNOSIS_MOST_REPLICATES = 10_000  # a p-value near 0.05 then has a standard error of about 0.002
_DIAGNOSIS_FEWEST_REPLICATES = 999  # and here of 0.007, however slow the model
_DIAGNOSIS_SECONDS = 60  # the wait that decides between the two

# The defaults of the options that say what is checked. A result records, and a printed call gives, the
# others.
USUAL_OPTIONS: dict[str, Any] = {"checks": ["default"], "time": None, "rounding": "auto", "dropout": "auto"}


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of a diagnosis, which `lmmresid.diagnose` explains.

    With earlier `rules`, the checks are those that a checkpoint of that version goes on with.
    """

    n_sim: int
    alpha: float
    band: str
    checks: list[Wanted]
    time: str | bool | None
    rounding: str | float | None
    streams: Streams
    n_jobs: int | None = 1
    progress: bool | None = False
    rules: int = LATEST_RULES
    dropout: str | bool = False
    focus: Focus = None
    reference: Any = None

    def __post_init__(self) -> None:
        check_level(self.n_sim, self.alpha, self.band)
        check_rounding(self.rounding)
        check_dropout(self.dropout)
        check_jobs(self.n_jobs)

    @property
    def check_names(self) -> list[str]:
        """The entries of `checks`, with each function of the user's by its name."""
        return [one if isinstance(one, str) else getattr(one, "__name__", "statistic") for one in self.checks]

    @property
    def unusual_options(self) -> dict[str, Any]:
        """Those of `USUAL_OPTIONS` that have another value."""
        given = {name: getattr(self, name) for name in USUAL_OPTIONS} | {"checks": self.check_names}
        return {name: value for name, value in given.items() if value != USUAL_OPTIONS[name]}


def replicate_count(fit: FitRecord, n_sim: int | Literal["auto"], alpha: float) -> int:
    """Return `n_sim`, or what "auto" means for this fit.

    That rests on counted operations, so it is the same on every machine.
    """
    if not (isinstance(n_sim, str) and n_sim == "auto"):
        return n_sim
    check_alpha(alpha)
    seconds = expected_seconds(fit.batch, _DIAGNOSIS_MOST_REPLICATES)
    affordable = int((_DIAGNOSIS_SECONDS - seconds.set_up) / seconds.replicate) // 1_000 * 1_000
    return max(
        min(affordable, _DIAGNOSIS_MOST_REPLICATES), _DIAGNOSIS_FEWEST_REPLICATES, math.ceil(1 / alpha)
    )
