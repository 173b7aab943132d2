"""The words and the short table of "Does it matter?", which the text, the figure and the report share."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lmmresid.advice.sensitivity import MODEL, RESIZED, ROBUST, SHIFTED, Analysis, SensitivityRecord
from lmmresid.core.words import spoken_list
from lmmresid.errors import listing
from lmmresid.model.inference.response_scale import as_ratios
from lmmresid.model.question import LEVEL, ByLevel
from lmmresid.wording import formats
from lmmresid.wording.coefficients import CHANGED, SAME_MOVE_DECIMALS, TermCells, by_interest
from lmmresid.wording.sentences import p_text

_MOST_TERMS = 4  # keeps the table and its figure short; the JSON and `table` have every term
_MOST_CHOSEN = 12  # the same where the user named them: three arms at six visits
_MANY_TERMS = 20  # among so many 95% intervals, one is expected to miss by chance
_FEW_DF = 4  # below this, a robust standard error is too uncertain to go without a warning
_WIDTH_DIGITS = 2  # of half an interval, which is all that the data tell; its ends get the same decimals
_BORDERLINE = (0.01, 0.15)  # p-values about half a standard error to either side of the 5% line
_HAVE_A_LEAD = ("changes", "precision")  # the answers that rest on one row of the table

Row = dict[Any, Any]  # of the table, with its "analysis" and "term"


def title(*, passed: bool = False) -> str:
    """Return the heading of the answer. Where the model `passed`, there is no failure to ask about."""
    return "How the result holds up" if passed else "Does it matter?"


def conclusion(found: SensitivityRecord, *, passed: bool = False) -> str:
    """Return what stands under the `title`: the answer in a word or two, and then what it rests on."""
    if found.table.empty:
        return "The model has no fixed effects whose conclusions could change."
    return finding(found) if passed else f"{_in_a_word(found)} {finding(found)}"


def _in_a_word(found: SensitivityRecord) -> str:
    only = "At least" if found.untried else "Only"
    if found.answer == "changes":
        return f"{only} at the border." if _is_borderline(found, _lead(found)) else "Yes."
    if found.answer == "precision":
        shifts = abs(_lead(found)["shift"]) > SHIFTED
        return f"{only} for the {'size of an effect' if shifts else 'precision'}."
    return "No." if found.answer == "holds" else "That cannot be told."


def analyses_named(found: SensitivityRecord) -> list[Analysis]:
    """Return the analyses that the answer speaks of: the one to report, and the one that it rests on."""
    names = [found.reported, *([_lead(found)["analysis"]] if found.answer in _HAVE_A_LEAD else [])]
    return [found.analyses[name] for name in names]


def finding(found: SensitivityRecord) -> str:
    """Return the sentences on what changes or moves between the analyses, and on what was not tried."""
    if found.answer == "changes":
        words = _what_changes(found)
    elif found.answer == "precision":
        words = _what_moves(found)
    elif _others(found):
        words = _nothing_changes(found)
    else:
        words = "The model is the only analysis."
    return f"{words} But {', and '.join(found.untried)}." if found.untried else words


def estimates_in_prose(found: SensitivityRecord) -> str:
    """Return the intervals to report as one sentence."""
    parts = [
        f"{term} was {one['estimate']} (95% interval {one['95% interval']})"
        for term, one in _reported_cells(found).iterrows()
        if one["estimate"]
    ]
    clause = _reported_clause(found)
    return f"{clause[0].upper()}{clause[1:]}, {spoken_list(parts)}." if parts else ""


def _where(found: SensitivityRecord, term: str) -> str:
    """Return the words that keep a coefficient under a product from being read as an overall effect."""
    conditions = found.question.conditions.get(term)
    return f" at {spoken_list(conditions)}" if conditions else ""


def _name_of(found: SensitivityRecord, row: Row) -> str:
    """Return what is judged in a row of the table."""
    return f"{row['judged_as']}{_where(found, row['term'])}"


def _reported_terms(found: SensitivityRecord) -> list[str]:
    return shown_terms(found) if found.question.is_chosen else _terms_by_interest(found)[:1]


def _reports_ratios(found: SensitivityRecord) -> bool:
    return found.question.only_compares and bool(found.analyses[found.reported].fit.design.scale.log_base)


def _reported_cells(found: SensitivityRecord) -> pd.DataFrame:
    """Return the intervals to report, by name. Differences of logarithms are given as ratios."""
    question, terms = found.question, _reported_terms(found)
    if not terms:
        return pd.DataFrame()
    table = pd.DataFrame([_row(found, found.reported, term) for term in terms])
    names = [f"{term}{_where(found, term)}" for term in terms]
    if _reports_ratios(found):
        scale = found.analyses[found.reported].fit.design.scale
        table = as_ratios(table.assign(t_value=math.nan), scale)
        names = [question.ratio_names[term] for term in terms]
    rows = table.to_dict("records")
    # Differences of means are all in one unit, and so get the same decimals.
    narrowest = rows[int((table["upper"] - table["lower"]).fillna(math.inf).argmin())]
    cells = [_interval_cells(row, narrowest if question.only_compares else row) for row in rows]
    return pd.DataFrame(cells, index=pd.Index(names)).assign(p=formats.p_column(table["p_value"]))


def _reported_clause(found: SensitivityRecord) -> str:
    """Return from which analysis the intervals are, on which scale, and whether they are only some."""
    analysis = found.analyses[found.reported]
    design, words = analysis.fit.design, analysis.clause
    if _reports_ratios(found):
        words += ", as ratios of geometric means"
    elif (found.scale_of(found.reported) or design.scale.is_transformed) and design.response not in words:
        words += f", on the scale of {design.response}"
    if set(_reported_terms(found)) & set(found.question.fit.design.x_names) - set(design.x_names):
        words += ", as the straight-line trend"  # a spline or a factor has taken the coefficient's place
    for one in _taken_as_constant(found)[:1]:
        words += f", which takes the differences of {one.factor} as the same at each {one.by}"
    shown, asked = len(shown_terms(found)), len(_estimated(found))
    if found.question.is_chosen and shown < asked:
        words += f", for {shown} of the {asked:,} in focus"
    return words


def _taken_as_constant(found: SensitivityRecord) -> list[ByLevel]:
    """Return the differences that were asked for by level, but are equal in the analysis to report."""
    table = pd.DataFrame(found.table.xs(found.reported))
    return [asked for asked in found.question.by_level if asked.are_constant(table)]


def _estimated(found: SensitivityRecord) -> list[str]:
    """Return the quantities that the model estimates. An arm that is absent at a visit has none there."""
    return [] if found.table.empty else list(found.table.loc[MODEL]["estimate"].dropna().index)


def figure_shows(found: SensitivityRecord) -> str:
    """Return the first sentences under the figure of the intervals."""
    question, terms = found.question, shown_terms(found)
    design, shown, asked = question.fit.design, len(terms), len(_estimated(found))
    scale = f", on the scale of {design.response}" if design.scale.is_transformed else ""
    some = f", for {shown} of {asked:,} terms" if shown < asked else ""
    judged_as = found.table.loc[MODEL]["judged_as"].loc[terms]
    wholes = [name for name in judged_as.unique() if question.judged_as.count(name) > 1]
    joint = f" For {spoken_list(wholes)}, the whole term is judged." if wholes else ""
    return f"Estimates with 95% intervals{scale}{some}.{joint}"


def _others(found: SensitivityRecord) -> list[str]:
    """Return the analyses beside the model that gave an interval."""
    has_interval = found.table["lower"].notna().groupby("analysis", sort=False).any()
    return [str(name) for name in has_interval.index[has_interval] if name != MODEL]


def _nothing_changes(found: SensitivityRecord) -> str:
    others = [found.analyses[name] for name in _others(found)]
    ways = (
        " and ".join(one.clause for one in others)
        if len(others) <= 2
        else f"in all {len(others) + 1} analyses"
    )
    return f"The conclusions about {_subject(found)} stay the same {ways}."


def _subject(found: SensitivityRecord) -> str:
    """Return what was asked about, in a few words."""
    question = found.question
    judged_as = found.table.loc[MODEL]["judged_as"].loc[_estimated(found)]
    terms = [f"{name}{_where(found, str(term))}" for term, name in judged_as.drop_duplicates().items()]
    if not question.is_chosen:
        return "the fixed effects"
    if len(terms) <= 2:
        return spoken_list(terms) + (", as a whole," if _has_chosen_whole_term(found) else "")
    if len(question.comparisons) == 1 and question.only_compares:
        return f"the {len(terms)} differences from {formats.label(question.comparisons[0].reference)}"
    return f"the {len(terms)} terms in focus"


def _has_chosen_whole_term(found: SensitivityRecord) -> bool:
    """Whether coefficients are listed for the user of which only the joint test is judged."""
    question = found.question
    return question.is_chosen and len(set(question.judged_as)) < len(question.judged_as)


def _what_changes(found: SensitivityRecord) -> str:
    """Return the sentences on the clearest change of a conclusion, and on which others change."""
    rows = _rows(found, found.table["changes"])
    lead = _lead(found)
    before = _row(found, MODEL, lead["term"])
    name, clause = _name_of(found, lead), found.analyses[lead["analysis"]].clause
    old, new = formats.p_column(one["judged_p_value"] for one in (before, lead))
    others = [one for one in dict.fromkeys(_name_of(found, row) for row in rows) if one != name]
    if _is_borderline(found, lead):
        words = f"For {name}, p is {old} {found.analyses[MODEL].clause} and {new} {clause}"
        stands = _first_conclusion_stands(found, lead)
        if stands and not _is_near_the_line(_row(found, found.reported, lead["term"])):
            also = f" Also at the border: {listing(others, 2)}." if others else ""
            return f"{words}.{stands}.{also}"
        return f"{words}, so it is undecided." + (f" So too {listing(others, 2)}." if others else "")
    was_clear, is_clear = (one["judged_p_value"] < 1 - LEVEL for one in (before, lead))
    verb = (
        "differs from zero" if found.question.judged_as.count(lead["judged_as"]) == 1 else "shows an effect"
    )
    change = "changes sign" if was_clear and is_clear else f"{'no longer' if was_clear else 'now'} {verb}"
    now = f"p = {new}".replace("= <", "< ")
    words = f"{clause[0].upper()}{clause[1:]}, {name} {change} ({now}, from {old})."
    words += _what_it_depends_on(found, lead)
    alike = {_name_of(found, row) for row in rows if row["analysis"] == lead["analysis"]}
    start = "The" if alike.issuperset(others) else "In some analyses the"
    return words + (f" {start} conclusion also changes for {listing(others, 2)}." if others else "")


def _what_it_depends_on(found: SensitivityRecord, lead: Row) -> str:
    """Return a sentence where a change is opposed, on another scale, or not in the interval to report."""
    rows = of_term(found, lead["term"])
    if other := _opposed(found, lead["term"], lead["analysis"]):
        return (
            f" It has the other sign {found.analyses[other].clause} "
            f"({p_text(rows[other]['p_value'])}), so these data do not settle it."
        )
    scale = found.scale_of(lead["analysis"])
    if scale in (None, found.scale_of(found.reported)) and (words := _first_conclusion_stands(found, lead)):
        return f"{words}, so it depends on the analysis."
    if scale is None:
        return ""
    name = next((name for name, row in rows.items() if row["changes"] and not found.scale_of(name)), None)
    if name is None:
        return " That is on another scale, so the conclusion may depend on the scale."
    return (
        f" That is on another scale; on the first one it is undecided "
        f"({p_text(rows[name]['judged_p_value'])} {found.analyses[name].clause})."
    )


def _first_conclusion_stands(found: SensitivityRecord, lead: Row) -> str:
    """Return the words for an analysis to report that does not share the lead's change, or nothing."""
    reported = _row(found, found.reported, lead["term"])
    if found.reported == MODEL or reported["changes"] or math.isnan(reported["judged_p_value"]):
        return ""
    clause = found.analyses[found.reported].clause
    return f" The first conclusion stands {clause} ({p_text(reported['judged_p_value'])})"


def _opposed(found: SensitivityRecord, term: str, analysis: str) -> str | None:
    """Return a further analysis whose interval lies wholly on the other side of zero, if there is one."""
    rows = of_term(found, term)
    own = rows[analysis]
    if found.question.judged_as.count(own["judged_as"]) > 1:  # only the whole term is judged
        return None
    opposed = [
        name
        for name, row in rows.items()
        if row["upper"] < 0 < own["lower"] or own["upper"] < 0 < row["lower"]
    ]
    # Against the model itself, that is the change of sign which the answer tells.
    return opposed[0] if opposed and MODEL not in opposed else None


def _what_moves(found: SensitivityRecord) -> str:
    lead = _lead(found)
    name, ratio = _name_of(found, lead), lead["error_ratio"]
    moves = []
    if abs(lead["shift"]) > SHIFTED:
        moves.append(f"{name} moves by {abs(lead['shift']):.1f} standard errors")
    if abs(ratio - 1) > RESIZED:
        error = "its standard error" if moves else f"the standard error of {name}"
        moves.append(f"{error} is {abs(ratio - 1):.0%} {'larger' if ratio > 1 else 'smaller'}")
    same = "No conclusion about a whole term" if _has_chosen_whole_term(found) else "No conclusion"
    return f"{same} changes, but {found.analyses[lead['analysis']].clause}, {' and '.join(moves)}."


def _lead(found: SensitivityRecord) -> Row:
    """Return the row that the answer rests on.

    A clear change goes first, then one on the model's own scale, then an overall effect, and then the
    reported analysis.
    """
    table = found.table
    rows = _rows(found, table["changes"]) or _rows(found, table["moves"])

    order = list(found.analyses)

    def weight(row: Row) -> tuple[bool, bool, bool, bool, int, float, float]:
        before = _row(found, MODEL, row["term"])
        size = _movement(row)
        if row["changes"]:
            size = abs(_normal_score(row) - _normal_score(before))
        own_shift = np.nan_to_num(abs(row["estimate"] - before["estimate"]) / before["std_error"])
        return (
            not _is_borderline(found, row),
            not found.scale_of(row["analysis"]),
            not _where(found, row["term"]),
            row["analysis"] == found.reported,
            -order.index(row["analysis"]),
            round(size, SAME_MOVE_DECIMALS),
            round(own_shift, SAME_MOVE_DECIMALS),
        )

    return max(rows, key=weight)


def _movement(row: Row) -> float:
    """Return how far a result moves, as a multiple of what counts as moving."""
    return float(np.nan_to_num(max(abs(row["error_ratio"] - 1) / RESIZED, abs(row["shift"]) / SHIFTED)))


def _normal_score(row: Row) -> float:
    return float(-special.ndtri(max(row["judged_p_value"], 1e-15) / 2))


def _is_borderline(found: SensitivityRecord, row: Row) -> bool:
    """Whether a conclusion changes only by crossing the line from nearby."""
    before = _row(found, MODEL, row["term"])
    is_near = _is_near_the_line(before) and _is_near_the_line(row)
    is_single = found.question.judged_as.count(row["judged_as"]) == 1
    return bool(row["changes"] and is_near and not (is_single and before["estimate"] * row["estimate"] < 0))


def _is_near_the_line(row: Row) -> bool:
    return bool(_BORDERLINE[0] < row["judged_p_value"] < _BORDERLINE[1])


def _rows(found: SensitivityRecord, mask: "pd.Series[bool]") -> list[Row]:
    return found.table[mask].reset_index().to_dict("records")


def _row(found: SensitivityRecord, analysis: str, term: str) -> Row:
    return dict(found.table.loc[analysis].loc[term])


def to_report(found: SensitivityRecord) -> tuple[str, pd.DataFrame]:
    """Return the sentence on the interval to report. Several that the user named are in a table after it."""
    terms = _reported_terms(found)
    rows = {term: _row(found, found.reported, term) for term in terms}
    cells = _reported_cells(found)
    if cells.empty or all(math.isnan(row["lower"]) for row in rows.values()):
        return "", pd.DataFrame()
    is_opposed = any(_opposed(found, term, found.reported) for term in terms)
    is_open = found.untried or is_opposed or _taken_as_constant(found)
    verb = "The best at hand" if is_open else "To report"
    lead = f"{verb}, {_reported_clause(found)}"
    if len(terms) > 1:
        return f"{lead}:", cells
    row, where = rows[terms[0]], _where(found, terms[0])
    if found.question.judged_as.count(row["judged_as"]) > 1:
        whole = f"{row['judged_as']}{where or ' as a whole'}"
        if math.isnan(row["judged_p_value"]):
            return _without_robust_test(found, terms[0], whole), pd.DataFrame()
        return f"{lead}: {whole} has {p_text(row['judged_p_value'])}.", pd.DataFrame()
    estimate, interval, _ = cells.iloc[0]
    return f"{lead}: {cells.index[0]} is {estimate} (95% interval {interval}).", pd.DataFrame()


def _without_robust_test(found: SensitivityRecord, term: str, whole: str) -> str:
    """Return the sentence on a term with too many coefficients for a robust test, from the same model."""
    fit = found.analyses[found.reported].fit
    for name, row in of_term(found, term).items():
        analysis = found.analyses[name]
        if analysis.fit is fit and not math.isnan(row["judged_p_value"]):
            test = p_text(row["judged_p_value"])
            return f"The best at hand, {analysis.clause}: {whole} has {test}. It has no robust test."
    return ""


def focus_hint(found: SensitivityRecord, *, in_shell: bool) -> str:
    """Return how to ask about another term, where the one that is reported was our own choice."""
    has_others = not found.question.is_chosen and len(set(found.question.judged_as)) > 1
    return f"For another term, use {'--focus' if in_shell else 'focus='}." if has_others else ""


def caveats(found: SensitivityRecord) -> list[str]:
    """Return the sentences on what the comparison leaves out, and on what it cannot show."""
    if found.table.empty:
        return []
    notes = list(found.skipped.values())
    if lacking := list(found.table.index[found.table["lower"].isna()].unique("term")):
        notes.append(
            f"Not compared where it rests on one group, on the outliers or on the scale: "
            f"{listing(lacking, 2)}."
        )
    if any(map(found.scale_of, found.analyses)):
        notes.append(
            "After a transformation the sizes do not compare, and an interaction asks another question."
        )
    if found.changed and len(set(found.question.judged_as)) >= _MANY_TERMS:
        notes.append("Among so many terms, a few change by chance.")
    if found.cluster is None:
        return [*notes, "Variances, predictions and precision limits may still be wrong."]
    if ROBUST in found.analyses and found.table.loc[ROBUST]["df"].min() < _FEW_DF:
        notes.append(f"Some robust intervals rest on few levels of {found.cluster}, and are erratic.")
    fault = (
        "unequal variances, but not for correlated rows"
        if found.cluster == "row"
        else f"a wrong covariance within each {found.cluster}"
    )
    return [
        *notes,
        f"Robust errors allow for {fault}. They do not protect variance components, predictions or precision "
        "limits, and do not mend a missing fixed term.",
    ]


def _terms_by_interest(found: SensitivityRecord) -> list[str]:
    """Return a quantity for each term: first that of the answer, then those that change or move most."""
    if found.table.empty:
        return []
    table, model = found.table, found.table.loc[MODEL]
    movement = np.fmax((table["error_ratio"] - 1).abs() / RESIZED, table["shift"].abs() / SHIFTED)
    changes = pd.Series(model.index.isin(found.changed), index=model.index)
    terms = by_interest(changes, pd.Series(movement).groupby("term").max())
    if found.answer in _HAVE_A_LEAD:
        terms.insert(0, _lead(found)["term"])
    else:  # the last single coefficient is of the highest order, and most often what the study is about
        terms[:0] = model.index[~model["judged_as"].duplicated(keep=False)][-1:]
    return list(model["judged_as"].loc[terms].drop_duplicates().index)


def shown_terms(found: SensitivityRecord) -> list[str]:
    """Return the quantities that the table and the figure have, in the model's order."""
    question = found.question
    estimated = _estimated(found)
    if question.is_chosen and len(estimated) <= _MOST_CHOSEN:
        return estimated
    by_rank = [term for term in _terms_by_interest(found) if term in estimated]
    chosen = by_rank[: _MOST_CHOSEN if question.is_chosen else _MOST_TERMS]
    return [name for name in question.names if name in chosen]


def of_term(found: SensitivityRecord, term: str) -> dict[str, Row]:
    """Return a quantity's row of the table in each analysis, by the name of the analysis."""
    return {name: _row(found, name, term) for name in found.analyses}


def interval_cells(found: SensitivityRecord) -> TermCells:
    """Return a row for each shown quantity in each analysis, with a star at each change."""
    terms, lines = shown_terms(found), []
    p_values = iter(
        formats.p_column(row["p_value"] for term in terms for row in of_term(found, term).values())
    )
    for term in terms:
        own = of_term(found, term)
        is_joint = found.question.judged_as.count(own[MODEL]["judged_as"]) > 1
        for name, row in own.items():
            scale = found.scale_of(name)
            cells = _interval_cells(row, row if scale else own[MODEL]) | {"p": next(p_values)}
            remarks = [CHANGED] if row["changes"] else []
            if is_joint and not math.isnan(row["judged_p_value"]):
                remarks.append(f"whole term: {p_text(row['judged_p_value'])}")
            remarks += ["other scale"] if scale else []
            remarks += ["to report"] if name == found.reported else []
            label = term if name == MODEL else ""
            lines.append(
                {"term": label, "analysis": found.analyses[name].heading, **cells, "": "; ".join(remarks)}
            )
    return TermCells(pd.DataFrame(lines), omitted=len(_estimated(found)) - len(terms))


def _interval_cells(row: Row, like: Row) -> dict[str, str]:
    """Return an estimate and its interval, with the decimals that suit the row `like`."""
    if math.isnan(row["lower"]):
        return {"estimate": "", "95% interval": "none"}
    half_width = (like["upper"] - like["lower"]) / 2
    estimate, lower, upper = formats.to_digits_of(
        half_width, _WIDTH_DIGITS, row["estimate"], row["lower"], row["upper"]
    )
    return {"estimate": estimate, "95% interval": f"{lower} to {upper}"}
