"""The words for who left early, which the text, the JSON and the report share."""

from lmmresid.core.words import plural
from lmmresid.diagnostics.drawing.dropout import Dropout

UNSEEN = "Dropout that depends on unseen values cannot be checked."


def dropout_words(dropout: Dropout) -> str:
    """Return how many left, what leaving depended on, and whether the replicates allow for it."""
    attendance = dropout.attendance
    subjects = attendance.subjects
    column = "" if subjects.name.lower() == "subject" else f" ({subjects.name})"
    left = f"{attendance.n_left:,} of {plural(len(subjects), 'subject')}{column}"
    if dropout.depends_on:
        left += f" left early, more often {' and '.join(dropout.depends_on)}"
    else:  # it may well be the plan
        left += " stopped before the end, with no clear link to their earlier responses"
    handling = "The checks allow for that."
    if dropout.hindrance:
        handling = (
            f"The checks cannot allow for that, since {dropout.hindrance}, so it may be the cause of a "
            f"failure."
        )
    return f"{left}. {handling} {UNSEEN}"
