"""`interlab`, and its result."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from lmmresid.api.result import PagedResult
from lmmresid.interlaboratory import StudyRecord, evaluate_study
from lmmresid.interlaboratory.scores import Given
from lmmresid.io import TableLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class InterlabStudy(PagedResult[StudyRecord]):
    """An evaluated interlaboratory study, made by `lmmresid.interlab`.

    Attributes
    ----------
    precision : DataFrame
        By material: `n_labs`, `n_results`, `mean`, `s_r`, `s_L`, `s_R`, `r`, `R`, and `cv_r` and `cv_R` in
        percent. The last eight have limits, as in `s_r_lower` and `s_r_upper`. `note` explains any gap.
    cells : DataFrame
        By material and lab: `n`, `mean`, `sd`, `h` and `k`; the standards' marks in the `_flag` columns; the
        band in `h_lower`, `h_upper` and `k_upper`; `h_outside` and `k_outside`; `pair_outside` where other
        gross errors hid that; and `robust_h` and `robust_k`, against the three quarters that agree best.
    tests : DataFrame
        By material: `cochran`, `grubbs_low`, `grubbs_high`, `grubbs_double_low` and `grubbs_double_high`,
        each with the `_lab` that it tests and its `_flag`, "straggler" or "outlier".
    critical : DataFrame
        By material and level (0.05, 0.01 and 0.005): the critical values of h, k and the tests.
    labs : DataFrame
        By lab, over all materials: `mean_h`, `mean_k` and their limits; `bias` ("high" or "low") and `noisy`
        where it stands out; and `leans` where it keeps to one side more than chance would.
    relations : DataFrame
        By analyte, measure and relation: `a`, `b`, the `equation`, and its typical `misfit` in percent.
    excluded, before : DataFrame
        The cells that were excluded, each with its `reason`, and the `precision` of their materials with
        them.
    robust : DataFrame
        By material, from ISO 5725-5's Algorithms A and S: `mean`, the `s_star` of the cell means, the
        uncertainty `u` of that mean, `s_r`, `s_L`, `s_R`, `cv_r` and `cv_R`. `differs` names the classical
        figures that are over 1.5 times as large, `weak` marks weak z-scores, and `note` explains any gap.
    scores : DataFrame
        By material and lab: ISO 13528's `z` and its `rating`, from the cell's `mean`, the `assigned` value
        and `sigma`. `z_prime` allows for the assigned value's uncertainty `u`. A cell that is `excluded` is
        scored too.
    p_value : float
        Of the whole study against the simultaneous bands; NaN if there was nothing to compare.
    alpha, n_sim, seed
        What was run.
    notes : tuple of str
        What a reader of the figures should know.
    """

    precision: pd.DataFrame
    cells: pd.DataFrame
    tests: pd.DataFrame
    critical: pd.DataFrame
    labs: pd.DataFrame
    relations: pd.DataFrame
    excluded: pd.DataFrame
    before: pd.DataFrame
    robust: pd.DataFrame
    scores: pd.DataFrame
    p_value: float
    alpha: float
    n_sim: int
    seed: int | None
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether the study was checked, and no cell or laboratory is outside the simultaneous bands."""
        return self._record.passed

    @property
    def flags(self) -> pd.DataFrame:
        """Each flag on a cell: its `finding`, `value` of h or k, `marks`, and whether it `survives`."""
        return self._record.flags

    def summary(self) -> str:
        """Return the study as text.

        Returns
        -------
        str
            The verdict, the main tables and the notes.
        """
        from lmmresid.report.interlab.text import study_summary

        return study_summary(self._record)

    def plot(
        self, *, kind: Literal["all", "scores", "lab", "material", "overall", "level"] = "all"
    ) -> "Figure":
        """Draw the study.

        Parameters
        ----------
        kind : {"all", "scores", "lab", "material", "overall", "level"}
            A heat map of the z-scores, Mandel's h and k by laboratory or by material, each laboratory over
            all materials, or precision against level. Over 80 cells, Mandel's bars give way to heat maps
            and to a small panel for each material.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lmmresid.plots.interlab import plot_study

        return plot_study(self._record, kind)

    def to_dict(self) -> dict[str, Any]:
        """Return the study as strict JSON values.

        Returns
        -------
        dict
            The verdict, the settings, the notes, and each table as a list of rows.
        """
        from lmmresid.report.interlab.json_output import study_json

        return study_json(self._record)

    def _html(self, *, standalone: bool) -> str:
        from lmmresid.report.interlab.html import study_page

        return study_page(self._record, standalone=standalone)


def interlab(
    data: TableLike,
    *,
    response: Hashable | Sequence[Hashable],
    lab: Hashable,
    material: Hashable | None = None,
    analyte: Hashable | None = None,
    exclude: Hashable | Iterable[Hashable] | Mapping[Hashable, str] = (),
    title: str | None = None,
    unit: str | None = None,
    assigned: Given = None,
    sigma: Given = None,
    reml: bool = False,
    alpha: float = 0.05,
    n_sim: int = 10_000,
    rng: int | np.random.Generator | None = None,
) -> InterlabStudy:
    """Evaluate an interlaboratory study to ISO 5725-2 and ASTM E691, with robust figures and z-scores.

    Parameters
    ----------
    data : DataFrame
        One row per test result. A cell is the results of one laboratory on one material.
    response : str or list of str
        The column of results, or one column for each analyte.
    lab : str
        The column that names the laboratory.
    material, analyte : str, optional
        The columns that name the material (ISO's level) and, in a long table, the analyte.
    exclude : str, list of str, or dict
        Laboratories, and cells written "LAB:MATERIAL", to leave out. Nothing else ever is. A dict gives each
        its reason, for the report.
    title, unit : str, optional
        The study's title and the unit of its results, for the report.
    assigned, sigma : float or dict, optional
        Your own assigned values and standard deviations for the z-scores, by material. An assigned value may
        be a pair, with its standard uncertainty. By default they are the robust mean and standard deviation.
    reml : bool
        Whether to add REML estimates beside those of the standards.
    alpha : float
        The chance that a clean study leaves the simultaneous bands. Confidence limits hold 1 - alpha.
    n_sim : int
        The number of simulated studies behind the bands.
    rng : int or numpy.random.Generator, optional
        Makes the bands repeatable.

    Returns
    -------
    InterlabStudy
        Print it for a summary; `to_html` writes the report.

    Examples
    --------
    >>> import lmmresid as lr
    >>> first_batch = lr.load_dataset("coop").query("Bat == 'B1'")
    >>> study = lr.interlab(first_batch, response="Conc", lab="Lab", material="Spc", rng=1)
    >>> study.precision[["s_r", "s_R"]].round(3).loc["S1"].to_dict()
    {'s_r': 0.117, 's_R': 0.307}
    """
    columns = {"lab": lab, "material": material, "analyte": analyte}
    found = evaluate_study(
        data,
        response=response,
        **columns,
        exclude=exclude,
        reml=reml,
        alpha=alpha,
        n_sim=n_sim,
        rng=rng,
        title=title,
        unit=unit,
        assigned=assigned,
        sigma=sigma,
    )
    return InterlabStudy._of(found)
