"""A study as one self-contained report, and as a short view for a notebook."""

import datetime
import re
from typing import Any

from lmmresid.interlaboratory import StudyRecord
from lmmresid.plots.interlab import KINDS, has_bars, panels, plot_study
from lmmresid.report.html import render
from lmmresid.report.interlab import tables
from lmmresid.report.json_output import SCHEMA_VERSION
from lmmresid.report.page.pictures import image_uri
from lmmresid.wording import interlab_sentences


def study_page(study: StudyRecord, *, standalone: bool = True, command: str | None = None) -> str:
    """Return the page, or else the short view for a notebook. `command` is the command line that made it."""
    pictures = {
        kind: image_uri(plot_study(study, kind, managed=False, titled=False), len(KINDS))
        for kind in KINDS
        if standalone and panels(study, kind)
    }
    return render_study(
        "interlab_page.html.jinja" if standalone else "interlab_view.html.jinja",
        study=study,
        pictures=pictures,
        has_bars=has_bars(study),
        steps=[step.advice for step in interlab_sentences.next_steps(study, flags=False) if not step.code],
        command=command,
        standalone=standalone,
    )


def render_study(template: str, **values: Any) -> str:
    """Return one of the study's templates, dated today."""
    helpers = {"wording": interlab_sentences, "tables": tables, "subscripted": _with_subscripts}
    return render(
        template, schema=SCHEMA_VERSION, date=datetime.date.today().isoformat(), **helpers, **values
    )


def _with_subscripts(markup: str) -> str:
    """Return the markup with the subscripts of s_r, CV_R and the like set as such."""
    return re.sub(r"\b(s|CV)_([rLR])\b", r"\1<sub>\2</sub>", str(markup))
