"""Summaries for the terminal, with a file for each subject."""

from lmmresid.report.text.diagnosis import check_summary, diagnosis_summary, prose
from lmmresid.report.text.frames import table
from lmmresid.report.text.improvement import improvement_summary
from lmmresid.report.text.many_tests import screen_summary, size_summary, tests_summary
from lmmresid.report.text.model import (
    anova_summary,
    comparison_summary,
    fit_summary,
    inference_table,
    influence_summary,
    means_summary,
    precision_summary,
    slopes_summary,
)
from lmmresid.report.text.outliers import search_summary
from lmmresid.report.text.sensitivity import sensitivity_summary

__all__ = [
    "anova_summary",
    "check_summary",
    "comparison_summary",
    "diagnosis_summary",
    "fit_summary",
    "improvement_summary",
    "inference_table",
    "influence_summary",
    "means_summary",
    "precision_summary",
    "prose",
    "screen_summary",
    "search_summary",
    "sensitivity_summary",
    "size_summary",
    "slopes_summary",
    "table",
    "tests_summary",
]
