"""A page for one laboratory, which names no other.

It is built only from that laboratory's rows and the materials' figures. The study's notes, the others'
exclusions and the command never reach the template, since any of them may hold a name.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from lmmresid.errors import DataWarning, warn
from lmmresid.interlaboratory import StudyRecord
from lmmresid.interlaboratory.scores import RATINGS
from lmmresid.interlaboratory.standing import graded_flags, unusual_labs
from lmmresid.plots.interlab import plot_own_scores
from lmmresid.report.interlab import tables
from lmmresid.report.interlab.html import render_study
from lmmresid.report.page.pictures import image_uri
from lmmresid.wording import interlab_sentences as wording

_LONGEST_STEM = 40  # characters; a long name must not exceed what a file system allows


def page_names(labs: Iterable[Any]) -> dict[Any, str]:
    """Return a file name for each laboratory: no path, and unlike the others even where case is ignored."""
    stems = {
        lab: re.sub(r"[^A-Za-z0-9_.-]+", "_", str(lab)).replace("..", "_")[:_LONGEST_STEM] for lab in labs
    }
    uses = Counter(stem.lower() for stem in stems.values())
    names = {}
    for lab, stem in stems.items():
        # From the name itself, so that a file does not pass to another laboratory when one joins.
        digest = hashlib.sha256(repr(lab).encode(errors="backslashreplace")).hexdigest()[:10]
        is_plain = stem == str(lab) and uses[stem.lower()] == 1
        names[lab] = f"lab-{stem}.html" if is_plain else f"lab-{stem}+{digest}.html"
    return names


def participant_page(study: StudyRecord, lab: Any) -> str:
    """Return the page of one laboratory."""
    others = [str(one.label) for one in study.exclusions.labs if one.label != lab]
    title = study.title
    if title and _names_any(title, others, bare_codes=False):
        warn("The title names a laboratory, so the other participants' pages go without it.", DataWarning)
        title = None
    ratings = study.scores["rating"][study.scores.index.get_level_values("lab") == lab].tolist()
    counts = [f"{ratings.count(rating)} {rating}" for rating in reversed(RATINGS) if rating in ratings]
    findings = _findings(study, lab, others)
    figure = plot_own_scores(study, lab)
    return render_study(
        "interlab_participant.html.jinja",
        lab=lab,
        title=title,
        measurand=wording.measurand(study),
        extent=wording.extent(study),
        synthetic=study.synthetic,
        has_cautions=bool(study.cautions),
        headline=f"Your z-scores: {', '.join(counts)}." if counts else "Your results could not be scored.",
        in_order=bool(counts) and not findings and set(ratings) <= {RATINGS[0], ""},
        scores=tables.own_scores(study, lab),
        findings=findings,
        picture=figure and image_uri(figure, 1),
        precision=tables.brief_precision(study),
        notes=_notes(study),
    )


def _findings(study: StudyRecord, lab: Any, others: list[str]) -> list[str]:
    """Return the sentences on the laboratory's own flags and exclusions."""
    found = []
    for flag in graded_flags(study):
        if flag["lab"] == lab and (flag["survives"] or flag["is_outlier"] or flag["iso"]):
            grade = f" ({wording.grade_of_flag(flag)})" if flag["marks"] else ""
            action = (
                "Please look for a cause." if flag["survives"] or flag["is_outlier"] else "It may be chance."
            )
            material, size = wording.material_name(flag["material"]), wording.size_of_flag(flag)
            found.append(f"On {material}: {flag['finding']}, {size}{grade}. {action}")
    for row in unusual_labs(study).reset_index().to_dict("records"):
        if row["lab"] == lab:
            words = " and ".join(filter(None, [row["bias"], "noisy" if row["noisy"] else ""]))
            found.append(f"Your results are {words} across the materials. Please look for a cause.")
    materials_of: dict[str, list[str]] = {}
    for row in study.excluded.reset_index().to_dict("records"):
        if row["lab"] == lab:
            materials_of.setdefault(row["reason"], []).append(wording.material_name(row["material"]))
    for reason, materials in materials_of.items():
        why = f"The organizer's reason: {reason}" if reason else "Ask the organizer for the reason."
        if _names_any(reason, others, bare_codes=True):
            warn(
                f"The reason {reason!r} may name another laboratory, so no participant's page has it.",
                DataWarning,
            )
            why = "Ask the organizer for the reason."
        found.append(f"On {', '.join(materials)}: left out of the study's figures. {why}")
    return found


def _notes(study: StudyRecord) -> list[str]:
    """Return the notes on the scores, which name no laboratory, each once with its materials."""
    materials_of: dict[str, list[str]] = {}
    for material, row in study.robust.iterrows():
        given = [
            word
            for word, name in (("assigned value", "assigned"), ("sigma", "sigma"))
            if row[f"{name}_from"] == "organizer"
        ]
        basis = f"The organizer set the {' and the '.join(given)}." if given else ""
        for note in filter(None, [basis, row["note"]]):
            materials_of.setdefault(note, []).append(str(material))
    return [f"Material {', '.join(materials)}. {note}" for note, materials in materials_of.items()]


def _names_any(text: str, labs: Iterable[str], *, bare_codes: bool) -> bool:
    """Whether the text holds one of these names, whatever its case, spaces and punctuation.

    Without `bare_codes`, a number or a single letter counts only after "lab", so that "Round 2" does not.
    """
    for lab in labs:
        parts = re.findall(r"\d+|[^\W\d_]+", lab.casefold())
        if not parts:
            pattern = re.escape(lab)
        else:
            before, after = (r"\d" if part.isdigit() else r"[^\W\d_]" for part in (parts[0], parts[-1]))
            pattern = rf"(?<!{before})" + r"[\W_]*".join(parts) + rf"(?!{after})"
            if not bare_codes and (len(lab) == 1 or all(map(str.isdigit, parts))):
                pattern = rf"lab\w*?\W*{pattern}"
        if re.search(pattern, text.casefold()):
            return True
    return False
