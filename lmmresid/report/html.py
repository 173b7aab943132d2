"""A diagnosis or an improvement as one self-contained HTML page, and as the same view for a notebook."""

import functools
from dataclasses import replace
from typing import Any

import jinja2
import pandas as pd

from lmmresid._version import __version__
from lmmresid.advice.explanation import Explanation
from lmmresid.advice.record import ImprovementRecord
from lmmresid.report.page import tables
from lmmresid.report.page.pictures import intervals_picture, paper_picture, picture, profiles_picture
from lmmresid.report.page.trial import trial_section
from lmmresid.wording import advice, formats, outliers, paper, sensitivity, sentences
from lmmresid.wording.calls import Shell, final_model, python_script


def diagnosis_page(explained: Explanation, *, standalone: bool = True, **origin: Any) -> str:
    """Return a diagnosis as a page, or as a fragment without ids whose styles reach nothing outside it.

    The `origin` of a result from the command line has the `command` that made it, the `shell` for which next
    steps are spelled, what was `detected` in the file, and the `precision` if it was asked for.
    """
    template = "page.html.jinja" if standalone else "view.html.jinja"
    return render(template, **_diagnosis_values(explained, **origin), standalone=standalone)


def improvement_page(
    better: ImprovementRecord, explained: Explanation, *, standalone: bool = True, **origin: Any
) -> str:
    """Return a search as a page, with the checks before and after. Options are as in `diagnosis_page`."""
    values = _diagnosis_values(
        replace(explained, sensitivity=None), **origin
    )  # the search has its own answer
    values.update(
        better=better,
        pairs=_before_and_after(better),
        paragraph=paper.improvement_paragraph(better, explained),
    )
    template = "improvement_page.html.jinja" if standalone else "improvement_view.html.jinja"
    return render(
        template, **values, final_model=final_model(better.diagnosis, values["shell"]), standalone=standalone
    )


def _diagnosis_values(
    explained: Explanation,
    *,
    command: str | None = None,
    shell: Shell | None = None,
    detected: str | None = None,
    precision: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """Return what view.html.jinja reads. Checks that show a cause come first, and then the failed ones."""
    result, causes = explained.diagnosis, explained.causes
    fit, question = result.fit, result.chosen_question
    first = [cause.check for cause in causes if cause.check]
    checks = dict.fromkeys([*first, *sorted(result.checks.values(), key=lambda check: check.passed)])
    n_pictures = len(checks) + 1  # one more for the profiles
    trial = [trial_section(question.fit, one) for one in question.comparisons] if question else []
    return {
        "explained": explained,
        "result": result,
        "fit": fit,
        "causes": causes,
        "n_first": 0 if trial else len(first),  # a clinical team reads the causes without their panels
        "panels": [(check, picture(check, fit, n_pictures)) for check in checks],
        "profiles": result.profiles and profiles_picture(result.profiles, n_pictures),
        "synthetic": fit.is_synthetic,
        "command": command,
        "shell": shell,
        "detected": detected,
        "precision": precision,
        "recipe": command or python_script(result),
        "trial": trial,
        "paragraph": paper.diagnosis_paragraph(explained),
    }


def _before_and_after(better: ImprovementRecord) -> list[tuple[str, list[Any]]]:
    """Return the title of each check that the changes answer, and the check and its image in both models.

    A check that the final model no longer has is None, and so is its image.
    """
    if better.trail.empty:
        return []
    n_pictures = len(better.diagnosis.checks) + 1
    pairs: list[tuple[str, list[Any]]] = []
    for before, after in better.compared_checks():
        first = picture(before, better.before.fit, n_pictures).uri
        final = picture(after, better.fit, n_pictures).uri if after else None
        pairs.append((before.title, [(before, first), (after, final)]))
    return pairs


def render(template: str, **values: Any) -> str:
    """Return a template of the folder `page`, filled with these values."""
    text = _templates().get_template(template).render(**values)
    # A file name that is not valid text reaches a command line as surrogates, which cannot be written.
    return text.encode(errors="replace").decode()


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lmmresid.report", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(wording=sentences, tables=tables, sensitivity=sensitivity, advice=advice)
    environment.globals.update(formats=formats, outlier_limits=outliers.limits)
    environment.globals.update(intervals_picture=intervals_picture, version=__version__)
    environment.globals.update(paper_picture=paper_picture, caption=paper.caption)
    environment.filters.update(thousands="{:,}".format)
    return environment
