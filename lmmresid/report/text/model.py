"""A fitted model as text: its estimates, tests, means, influence and precision, and its comparisons."""

import pandas as pd

from lmmresid.errors import listing
from lmmresid.model import FitRecord
from lmmresid.model.comparison import ComparisonRecord
from lmmresid.report.text.frames import MOST_RESULTS, table
from lmmresid.report.text.layout import headed_lines, notes_section, paragraphs, wrapped
from lmmresid.wording import formats, sentences

_MOST_INFLUENTIAL = 10  # rows or levels; the JSON has them all
_INFLUENCE_MEASURES = 4  # the first columns of the table of influence; any others have one coefficient each
_MOST_LEVELS_ACROSS = 3  # levels whose changes stand side by side, which keeps that table narrow
_MOST_PRECISION_ROWS = 200


def fit_summary(fit: FitRecord, *, robust: bool = False) -> str:
    """Return the model, its fixed effects, its variance components and its notes."""
    fixed = []
    if len(fit.fixed_effects):
        title = f"Fixed effects (95% intervals, {sentences.standard_errors(fit, robust)})"
        fixed.append(inference_table(title, fit.coefficients(robust=robust)))
    components = fit.variance_components.dropna(axis=1, how="all")
    return paragraphs(
        [*headed_lines(sentences.model_lines(fit)), sentences.criteria(fit)],
        fixed,
        ["Variance components", table(components, most=MOST_RESULTS, index=False)],
        notes_section(sentences.fit_notes(fit)),
    )


def anova_summary(fit: FitRecord, tests: pd.DataFrame, *, robust: bool) -> str:
    """Return the table of `Fit.anova`."""
    return inference_table(f"Type III tests ({sentences.standard_errors(fit, robust)})", tests)


def means_summary(
    fit: FitRecord, means: pd.DataFrame, differences: pd.DataFrame, *, robust: bool, undone: bool
) -> str:
    """Return the tables of `Fit.means` and `Fit.differences`, if `undone` on the response's scale."""
    errors, scale = sentences.standard_errors(fit, robust), fit.design.scale
    is_ratio = undone and bool(scale.log_base)
    response = scale.written if undone and scale.operations else fit.design.response
    kind = "Geometric means" if is_ratio else "Means"
    title = f"{kind} of {response}{sentences.averaging(means)} (95% intervals, {errors})"
    heading = f"Their {'ratios' if is_ratio else 'differences'}"
    if len(means) == 2 * len(differences):  # two levels, for which Tukey's p is the plain one
        differences = differences.drop(columns="p_tukey")
    else:
        heading += " (only p_tukey allows for the number of pairs)"
    return paragraphs([inference_table(title, means)], [inference_table(heading, differences)])


def slopes_summary(fit: FitRecord, along: str, slopes: pd.DataFrame, *, robust: bool) -> str:
    """Return the table of `Fit.slopes`."""
    errors = sentences.standard_errors(fit, robust)
    title = f"Slopes of {fit.design.response} along {along}{sentences.averaging(slopes)}"
    return inference_table(f"{title} (95% intervals, {errors})", slopes)


def influence_summary(fit: FitRecord, influence: pd.DataFrame, *, of_levels: bool) -> str:
    """Return the most influential rows. For levels, the change in each coefficient follows."""
    greatest = influence.sort_values("cooks_distance", ascending=False)
    measures = greatest.drop(columns="note", errors="ignore").iloc[:, :_INFLUENCE_MEASURES]
    parts = [["Influence, greatest first", table(measures, most=_MOST_INFLUENTIAL)]]
    parts += [[f"Note: {note}."] for note in dict.fromkeys(influence.get("note", ())) if note]
    if of_levels and len(fit.fixed_effects):
        terms = fit.fixed_effects.index.rename(None)
        changes = greatest[[f"change[{term}]" for term in terms]].head(_MOST_LEVELS_ACROSS)
        by_term = changes.T.set_axis(terms)
        parts.append(["Change in each coefficient without that level", table(by_term, digits=3)])
    return paragraphs(*parts)


def inference_table(title: str, frame: pd.DataFrame) -> str:
    """Return a table of coefficients, tests or means under its title. Its notes go below it, each once."""
    decimals = {"t_value": 2, "den_df": 1, "df": 1 if frame["df"].dtype.kind == "f" else 0}
    shown = formats.with_p_values(frame.drop(columns="note"), "p_value", "p_tukey")
    shown = shown.rename_axis([None] * frame.index.nlevels)
    for name in decimals.keys() & set(shown):
        shown[name] = ["" if pd.isna(one) else formats.fixed(one, decimals[name]) for one in shown[name]]
    labels = [" ".join(map(str, one)) if isinstance(one, tuple) else one for one in frame.index]
    notes = [
        wrapped(f"{listing(own, 3)}: {note!s}.", "  - ")
        for note, own in pd.Series(labels).groupby(frame["note"].to_numpy(), sort=False)
        if note
    ]
    return "\n".join([wrapped(title), table(shown, most=MOST_RESULTS) if len(shown) else "  None.", *notes])


def precision_summary(precision: pd.DataFrame) -> str:
    """Return the table of `Fit.precision`, with its notes."""
    shown = precision.drop(columns="units").rename_axis(None)
    title = (
        f"Precision in units of {precision['units'].iloc[0]} (limit: 2.8 sd; cv in %; 95% confidence limits)"
    )
    return paragraphs(
        [title, table(shown, most=_MOST_PRECISION_ROWS, digits=4)], notes_section(precision.attrs["notes"])
    )


def comparison_summary(result: ComparisonRecord) -> str:
    """Return two models, their criteria and the likelihood ratio test between them."""
    test = (
        f"Likelihood ratio {result.statistic:.4f} on {result.df} df, chi-squared "
        f"{sentences.p_text(result.p_chi2)}"
    )
    if result.n_sim:
        test += f"; bootstrap {sentences.p_text(result.p_value)} from {result.n_sim:,} refits"
    models = [wrapped(model, f"{name!s:7}") for name, model in result.table["model"].items()]
    return paragraphs(
        models, [table(result.table.drop(columns="model"), digits=7)], [test], notes_section(result.notes)
    )
