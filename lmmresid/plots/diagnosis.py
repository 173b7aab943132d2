"""The figure of one check, and that of a whole diagnosis."""

import string

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmmresid.advice.explanation import Explanation
from lmmresid.diagnostics import CheckRecord, DiagnosisRecord
from lmmresid.plots.canvas import given_or_new_axes, new_figure
from lmmresid.plots.panels import draw_panel
from lmmresid.plots.profiles import draw_profiles
from lmmresid.plots.style import title_axes
from lmmresid.wording import paper, sentences

_JOURNAL_WIDTH = 7.0  # inches, across both columns


def plot_check(check: CheckRecord, ax: Axes | None = None) -> Axes:
    """Draw one check on `ax` or on a new figure, and return the axes."""
    ax = given_or_new_axes(ax)
    _draw_titled_panel(check, ax)
    return ax


def plot_diagnosis(result: DiagnosisRecord, *, managed: bool = True) -> Figure:
    """Return a figure of all checks under the verdict. Unless `managed`, it is only for saving."""
    key = "Shaded: the band for a correct model. ◆ outside the band."
    figure, axes = new_figure(
        len(result.checks) + (1 if result.profiles else 0),
        sentences.verdict(result),
        subtitle=_subtitle(result),
        footnote=f"{key} {sentences.simulation(result)}",
        managed=managed,
    )
    for check, ax in zip(result.checks.values(), axes, strict=False):
        _draw_titled_panel(check, ax)
    if result.profiles:
        draw_profiles(result.profiles, axes[-1])
        title_axes(axes[-1], f"{result.profiles.title}\nnot tested; thick line: the mean")
    return figure


def plot_for_paper(explained: Explanation, *, managed: bool = True) -> Figure:
    """Return the lettered panels at a journal's width, all in vectors, and with no verdict on them."""
    checks = paper.paper_checks(explained)
    figure, axes = new_figure(len(checks), columns=min(len(checks), 2), width=_JOURNAL_WIDTH, managed=managed)
    for letter, check, ax in zip(string.ascii_lowercase, checks, axes, strict=False):
        draw_panel(check, ax)
        title_axes(ax, f"({letter}) {' '.join(check.title.split())}")
    for artist in figure.findobj(lambda one: one.get_rasterized()):
        artist.set_rasterized(False)
    return figure


def _draw_titled_panel(check: CheckRecord, ax: Axes) -> None:
    draw_panel(check, ax)
    title = " ".join(check.title.split())
    title_axes(
        ax,
        f"{title}\n{sentences.check_status(check)}, {sentences.p_text(check.p_value)}",
        alarm=not check.passed,
    )


def _subtitle(result: DiagnosisRecord) -> str:
    """Return a line on the model, and one on its data."""
    fit = result.fit
    lines = sentences.model_lines(fit)
    structures = [
        f"{heading.lower()} {lines[heading]}"
        for heading in ("Variance", "Correlation", "Weights", "Kinship")
        if heading in lines
    ]
    changes = []
    if fit.spec.dropped:
        changes.append(f"{len(fit.spec.dropped):,} dropped")
    if fit.spec.shifts:
        changes.append(f"{len(fit.spec.shifts):,} downweighted")
    if fit.spec.effects_as_fixed:
        changes.append("random effects taken as fixed")
    source = "Made from synthetic data: " if fit.is_synthetic else ""
    data = "; ".join([source + lines["Data"], *changes])
    return "\n".join([" ".join("; ".join([fit.formula, *structures]).split()), data])
