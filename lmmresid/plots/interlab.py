"""Mandel's plots, each laboratory over all materials, and precision against level."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lmmresid.core.array_types import Bools, Floats
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.interlaboratory import StudyRecord, critical, relations
from lmmresid.interlaboratory.scores import QUESTIONABLE, UNSATISFACTORY
from lmmresid.interlaboratory.standing import standings
from lmmresid.plots import heat_map
from lmmresid.plots.canvas import rows_figure
from lmmresid.plots.point_labels import label_bar_ends, label_points
from lmmresid.plots.style import INSIDE, OUTSIDE, PALETTE, name_axes, shortened, text_style
from lmmresid.plots.ticks import name_levels_across_page
from lmmresid.wording import interlab_sentences
from lmmresid.wording.formats import percent


class Row(NamedTuple):
    """Panels side by side, each a function that draws on the axes that it is given. `height` is in inches."""

    panels: Sequence[Callable[[Axes], object]]
    height: float = 1.6


KINDS = ("scores", "lab", "material", "overall", "level")
_MOST_BARS = 80  # across a page; more would be hairlines
_SMALL_ACROSS, _MOST_SMALL = 4, 12  # small panels: three rows of them fill half a page
_MOST_BESIDE = 8  # materials of two heat maps side by side, whose numbers must still fit
_DASHES: tuple[Any, ...] = (":", (0, (4, 2)), "-")  # for the three critical levels, or the three relations
_POINT: dict[str, Any] = INSIDE | {"ms": 4.5}
_OTHER: dict[str, Any] = INSIDE | {"c": PALETTE.muted, "ms": 2.6}
_OWN: dict[str, Any] = OUTSIDE | {"ms": 7}
_WIDEST_LINEAR = 20  # if the means span a larger ratio, the low ones would crowd, so the axes are logarithmic


def plot_study(study: StudyRecord, kind: str, *, managed: bool = True, titled: bool = True) -> Figure:
    """Return the figure of one of the `KINDS`, or of "all"."""
    if kind not in ("all", *KINDS):
        raise unknown_name("kind of plot", kind, ("all", *KINDS))
    rows = [row for one in (KINDS if kind == "all" else [kind]) for row in panels(study, one)]
    if not rows:
        raise LmmresidError(f"The study has too few laboratories or materials for the plot {kind!r}.")
    title = interlab_sentences.description(study) + (" (synthetic data)" if study.synthetic else "")
    if study.title:
        title = f"{study.title}\n{title}"
    return _figure_of(rows, title if titled else None, managed=managed)


def plot_own_scores(study: StudyRecord, lab: Any) -> Figure | None:
    """Return one laboratory's z-scores among the others', which are not named, or None if it has none."""
    z = study.scores["z"].dropna()
    own = z[z.index.get_level_values("lab") == lab].droplevel("lab")
    if own.empty:
        return None
    shown = own[own.index.isin(own.abs().nlargest(heat_map.MOST_COLUMNS).index)]
    return _figure_of([Row([partial(_draw_own_scores, z, shown, len(own))], 1.3)], None, managed=False)


def _figure_of(rows: Sequence[Row], title: str | None, *, managed: bool) -> Figure:
    figure, axes = rows_figure([(len(row.panels), row.height) for row in rows], title, managed=managed)
    for draw, ax in zip((draw for row in rows for draw in row.panels), axes, strict=True):
        draw(ax)
    return figure


def has_bars(study: StudyRecord) -> bool:
    """Whether the study is small enough for Mandel's bars."""
    return len(study.labs) * len(study.cells.index.unique("material")) <= _MOST_BARS


def panels(study: StudyRecord, kind: str) -> list[Row]:
    """Return the rows of panels of one kind, without those that the study has no figures for."""
    if kind == "scores":
        return _score_map(study)
    if kind == "level":
        by_analyte: dict[Any, list[Callable[[Axes], None]]] = {}
        for analyte, measure in dict.fromkeys(key[:2] for key in study.relations.index):
            by_analyte.setdefault(analyte, []).append(partial(_draw_against_level, study, analyte, measure))
        return [Row(row) for row in by_analyte.values()]
    if kind == "overall":
        known = [name for name in ("h", "k") if study.labs[f"mean_{name}"].notna().any()]
        return [Row([partial(_draw_overall, study, name)]) for name in known]
    if kind == "material" and len(study.cells.index.unique("material")) == 1:
        return []
    known = [name for name in ("h", "k") if study.cells[name].notna().any()]
    if has_bars(study) or not known:
        return [Row([partial(_draw_mandel, study, name, kind)]) for name in known]
    return _mandel_maps(study, known) if kind == "lab" else _small_panels(study)


def _score_map(study: StudyRecord) -> list[Row]:
    scores = study.scores[study.scores["rating"] != ""]
    if scores.empty:
        return []
    grades = scores["rating"].map({QUESTIONABLE: 1, UNSATISFACTORY: 2}).fillna(0)
    grid = _grid(study, scores["z"], grades, scores["excluded"].map({True: " (excl.)", False: ""}))
    return [Row([partial(heat_map.draw, grid, "z-scores", (QUESTIONABLE, UNSATISFACTORY))], grid.height)]


def _mandel_maps(study: StudyRecord, names: Sequence[str]) -> list[Row]:
    maps = []
    for name in names:
        cells = study.cells[study.cells[name].notna()]
        grades = cells[f"{name}_flag"].map({"5%": 1, "1%": 2, "0.5%": 2}).fillna(0)
        grid = _grid(study, cells[name], grades, cells[f"{name}_outside"].map({True: "◆", False: ""}))
        maps.append(Row([partial(heat_map.draw, grid, f"Mandel's {name}", ("5%", "1%"))], grid.height))
    if len(study.cells.index.unique("material")) > _MOST_BESIDE:
        return maps
    return [Row([row.panels[0] for row in maps], max(row.height for row in maps))]


def _grid(study: StudyRecord, *columns: "pd.Series[Any]") -> heat_map.Grid:
    """Return the values, grades and marks of cells as a grid, with the worst laboratory first."""
    values, grades, marks = columns
    entries = dict(zip(values.index, zip(values, map(int, grades), marks, strict=True), strict=True))
    return heat_map.Grid.of(entries, [row["lab"] for row in standings(study)])


def _small_panels(study: StudyRecord) -> list[Row]:
    """Return a panel for each material; of too many, for those with the most cells outside the band."""
    cells = study.cells[study.cells["h"].notna() | study.cells["k"].notna()]
    outside = (cells["h_outside"] | cells["k_outside"]).groupby(level="material", sort=False).sum()
    shown = outside.index[outside.index.isin(outside.nlargest(_MOST_SMALL).index)]
    material = cells.index.get_level_values("material")
    draws: list[Callable[[Axes], object]] = [
        partial(_draw_small, cells[material == one], one) for one in shown
    ]
    draws += [Axes.set_axis_off] * (-len(draws) % _SMALL_ACROSS)
    return [Row(draws[at : at + _SMALL_ACROSS], 1.1) for at in range(0, len(draws), _SMALL_ACROSS)]


def _draw_small(cells: pd.DataFrame, material: Any, ax: Axes) -> None:
    """Draw k against h for one material, in the band of a typical cell. What a cell lacks is drawn at 0."""
    h, k = cells["h"].fillna(0).to_numpy(), cells["k"].fillna(0).to_numpy()
    left, right, top = (
        cells[name].median() if cells[name].notna().any() else default
        for name, default in (("h_lower", -0.1), ("h_upper", 0.1), ("k_upper", 0.1))
    )
    ax.fill_between([left, right], 0, top, color=PALETTE.band, linewidth=0)
    outside = (cells["h_outside"] | cells["k_outside"]).to_numpy()
    ax.plot(h[~outside], k[~outside], **INSIDE)
    ax.plot(h[outside], k[outside], **OUTSIDE)
    ax.margins(0.14)
    worst = [at for at in np.argsort(-np.hypot(h, k)) if outside[at]]
    label_points(ax, h[worst], k[worst], cells.index.get_level_values("lab")[worst])
    title = shortened(material, 24)
    ax.set_title(title, loc="center", x=0, y=1, ha="left", pad=4, **text_style(title, 9.5))
    name_axes(ax, "h (mean)", "k (spread)")


def _draw_own_scores(z: "pd.Series[float]", own: "pd.Series[float]", n_own: int, ax: Axes) -> None:
    """Draw all scores of each material in rising order, so that no place gives a laboratory away."""
    edge = 5  # scores beyond it are drawn there, or one gross error would flatten the rest
    ax.axhspan(-2, 2, color=PALETTE.band, linewidth=0)
    ax.hlines([-3, 3], -0.5, len(own) - 0.5, color=PALETTE.muted, linewidth=0.7, linestyle=_DASHES[1])
    for at, (material, score) in enumerate(own.items()):
        rising = np.sort(z[z.index.get_level_values("material") == material].to_numpy())
        x = at + 0.7 * ((np.arange(len(rising)) + 0.5) / len(rising) - 0.5)
        ax.plot(x, rising.clip(-edge, edge), **_OTHER)
        ax.plot(x[np.searchsorted(rising, score)], np.clip(score, -edge, edge), **_OWN)
    name_levels_across_page(ax, own.index)
    ax.set(xlim=(-0.5, len(own) - 0.5), ylim=(-edge - 0.5, edge + 0.5))
    ax.set_yticks([-edge, -3, -2, 0, 2, 3, edge], [f"≤ −{edge}", "−3", "−2", "0", "2", "3", f"≥ {edge}"])
    name_axes(ax, "Material", "z")
    key = [Line2D([], [], label="you", **OUTSIDE), Patch(color=PALETTE.band, label="satisfactory")]
    part = f" (the {len(own)} largest of {n_own})" if len(own) < n_own else ""
    _add_title_and_key(ax, f"Your scores among all participants'{part}", key)


def _draw_mandel(study: StudyRecord, name: str, by: str, ax: Axes) -> None:
    """Draw a bar for each cell's "h" or "k", grouped `by` "lab" or "material", with the band and limits."""
    cells = study.cells[study.cells[name].notna()]
    orders = {"lab": study.labs.index, "material": study.cells.index.unique("material")}
    inner = "material" if by == "lab" else "lab"
    members = orders[inner]
    group, member = (orders[one].get_indexer(cells.index.get_level_values(one)) for one in (by, inner))
    gap = max(1, len(members) / 6)  # between the groups, in bars
    width = 1 / (len(members) + gap)
    x = group.astype(float) + (member - (len(members) - 1) / 2) * width
    y = cells[name].to_numpy()
    lower = cells["h_lower"].to_numpy() if name == "h" else np.zeros_like(y)
    _draw_band(ax, x, width, lower, cells[f"{name}_upper"].to_numpy())

    key: list[Any] = [Patch(color=PALETTE.band, label="band")]
    for level, dashes in zip(critical.LEVELS, _DASHES, strict=True):
        limits = study.critical[name].xs(level, level="level").to_numpy()
        span = 1
        if by == "lab":  # a laboratory's bars are too narrow for a limit each, so they get the widest
            limits = np.array([np.nanmax(limits)])
            span = len(orders[by])
        left = np.arange(len(limits)) - 0.5
        style: dict[str, Any] = {"color": PALETTE.muted, "linestyle": dashes, "linewidth": 0.7}
        for sign in (1, -1) if name == "h" else (1,):
            ax.hlines(sign * limits, left, left + span, zorder=2, **style)
        key.append(Line2D([], [], label=percent(level), **style))

    outside = cells[f"{name}_outside"].to_numpy()
    _draw_bars(ax, x, 0.75 * width, y, outside)
    ax.plot(x[outside], y[outside], **OUTSIDE)
    label_bar_ends(ax, x, y, outside, cells.index.get_level_values(inner))
    order = (
        f" (bars: {shortened(members[0], 14)} to {shortened(members[-1], 14)})" if len(members) > 1 else ""
    )
    _add_title_and_key(ax, f"Mandel's {name} by {_spelled_out(by)}", key)
    _set_group_axes(ax, orders[by], _spelled_out(by).capitalize() + order, name)


def _draw_overall(study: StudyRecord, name: str, ax: Axes) -> None:
    """Draw each laboratory's mean "h" or "k" over the materials, in its band."""
    labs = study.labs
    x = np.arange(len(labs), dtype=float)
    y = labs[f"mean_{name}"].to_numpy()
    lower = labs["mean_h_lower"].to_numpy() if name == "h" else np.zeros_like(x)
    _draw_band(ax, x, 1, lower, labs[f"mean_{name}_upper"].to_numpy())
    key: list[Any] = [Patch(color=PALETTE.band, label="band")]
    if name == "h":
        style: dict[str, Any] = {"color": PALETTE.muted, "linewidth": 0.7}
        for sign in (1, -1):
            ax.hlines(sign * labs["lean_limit"].to_numpy(), x - 0.5, x + 0.5, **style)
        key.append(Line2D([], [], label="mostly on one side", **style))
    ax.plot(x, y, **_POINT)
    outside = (labs["bias"] != "" if name == "h" else labs["noisy"]).to_numpy()
    ax.plot(x[outside], y[outside], **OUTSIDE)
    _add_title_and_key(ax, f"{'Bias' if name == 'h' else 'Noise'} over all materials", key)
    _set_group_axes(ax, labs.index, "Laboratory", f"Mean {name}")


def _draw_against_level(study: StudyRecord, analyte: Any, measure: str, ax: Axes) -> None:
    """Draw "s_r" or "s_R" against the mean of each material, with the fitted relations."""
    materials = relations.positive_materials(study.precision[study.precision["analyte"] == analyte], measure)
    mean = materials["mean"].to_numpy()
    ax.vlines(mean, materials[f"{measure}_lower"], materials[f"{measure}_upper"], color=PALETTE.band_edge)
    ax.plot(mean, materials[measure], **_POINT)
    grid = np.geomspace(mean.min(), mean.max(), 80)
    key = []
    fits = [(at[2], row) for at, row in study.relations.iterrows() if at[:2] == (analyte, measure)]  # type: ignore[index]
    for (relation, row), dashes in zip(fits, _DASHES, strict=True):
        if not np.isnan(row["a"]):
            curve = relations.predicted(relation, row["a"], row["b"], grid)
            key += ax.plot(grid, curve, linestyle=dashes, color=PALETTE.ink, linewidth=0.9, label=relation)
    if mean.max() > _WIDEST_LINEAR * mean.min():
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            decades = np.ptp(np.log10(axis.get_view_interval()))
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
    else:
        ax.set_ylim(bottom=0)
    _add_title_and_key(ax, "Repeatability" if measure == "s_r" else "Reproducibility", key)
    name_axes(ax, f"Mean of {analyte}", measure)


def _draw_band(ax: Axes, x: Floats, width: float, lower: Floats, upper: Floats) -> None:
    # An edge closes the seams between the boxes.
    ax.add_collection(
        PolyCollection(_boxes(x, width, lower, upper), color=PALETTE.band, linewidth=0.4, zorder=1)
    )
    ax.autoscale_view()


def _draw_bars(ax: Axes, x: Floats, width: float, y: Floats, outside: Bools) -> None:
    colors = np.where(outside, PALETTE.outside, PALETTE.inside)
    ax.add_collection(
        PolyCollection(_boxes(x, width, np.zeros_like(y), y), color=colors, linewidth=0, zorder=3)
    )
    ax.autoscale_view()


def _boxes(x: Floats, width: float, lower: Floats, upper: Floats) -> list[Floats]:
    """Return the four corners of a box around each x, without the boxes whose ends are not known."""
    left, right = x - width / 2, x + width / 2
    corners = np.array([(left, lower), (left, upper), (right, upper), (right, lower)]).transpose(2, 0, 1)
    return list(corners[np.isfinite(corners).all(axis=(1, 2))])


def _set_group_axes(ax: Axes, groups: "pd.Index[Any]", x_label: str, y_label: str) -> None:
    """Name the groups and the axes, and set limits that leave room for labels beyond the bars."""
    name_levels_across_page(ax, groups)
    low, high = ax.dataLim.intervaly
    margin = 0.1 * (high - low)
    ax.set(xlim=(-0.5, len(groups) - 0.5), ylim=(low - margin if low < 0 else low, high + margin))
    ax.axhline(0, color=PALETTE.muted, linewidth=0.5)
    name_axes(ax, x_label, y_label)


def _add_title_and_key(ax: Axes, title: str, key: Sequence[Any]) -> None:
    ax.set_title(title, loc="center", x=0, y=1, ha="left", pad=6, **text_style(title, 9.5))
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
    ax.legend(
        handles=key, ncols=len(key), frameon=False, fontsize=7, columnspacing=0.9, handletextpad=0.4, **place
    )


def _spelled_out(role: str) -> str:
    return "laboratory" if role == "lab" else role
