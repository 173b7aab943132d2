"""The organizer's flags of `interlab`: what they say about the study, and the files that they ask for."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from lmmresid.cli import outputs
from lmmresid.core import files
from lmmresid.errors import DataWarning, LmmresidError, listing, warn
from lmmresid.interlaboratory import StudyRecord
from lmmresid.report.json_output import SCHEMA_VERSION

_OUTPUTS = ("--plot", "--report", "--tables", "--participants")
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
# No comma stands before the uncertainty, or a decimal comma would be taken for it.
_VALUE = re.compile(rf"{_NUMBER}(?:(?:\+/?-|±){_NUMBER})?")


def study_options(args: Namespace) -> dict[str, Any]:
    """Return the options of `lr.interlab` that these flags give."""
    exclude = {item: args.reason.get(item, "") for item in args.exclude} if args.reason else args.exclude
    given = {name: _by_material(f"--{name}", getattr(args, name)) for name in ("assigned", "sigma")}
    return {"title": args.title, "unit": args.unit, "exclude": exclude, **given}


def _by_material(flag: str, items: list[str]) -> Any:
    """Return the values by material, or a single bare value, or None without any."""
    found: dict[str | None, Any] = {}
    for item in items:
        material, equals, text = item.rpartition("=")
        match = _VALUE.fullmatch(text)
        if not match or (match[2] and flag == "--sigma"):
            example = "S1=0.4 or S1=0.4+-0.02" if flag == "--assigned" else "0.1 or S1=0.1"
            raise LmmresidError(f"{flag} {item}: give a number with a decimal point, as in {example}.")
        if (name := material if equals else None) in found:
            raise LmmresidError(f"{flag} is given twice for {name or 'all materials'}.")
        found[name] = (float(match[1]), float(match[2])) if match[2] else float(match[1])
    if None in found and len(found) > 1:
        raise LmmresidError(f"Give {flag} once without a material, or each time as MATERIAL=VALUE.")
    return found.get(None, found or None)


def prepare_outputs(args: Namespace) -> None:
    """Refuse an output that could not be written, and make the folders."""
    outputs.check_paths(args, *_OUTPUTS)
    if args.tables is not None and not outputs.is_workbook(args.tables):
        outputs.make_folder("--tables", args.tables)
    if args.participants is not None:
        outputs.make_folder("--participants", args.participants)
        # The laboratories are not known yet, so any page of an earlier run could be replaced.
        earlier = set(map(str, files.expanded(args.participants).glob("lab-*.html")))
        outputs.check_paths(args, *_OUTPUTS, pages=earlier | {str(Path(args.participants, "lab-.html"))})


def write_outputs(args: Namespace, study: StudyRecord, command: str) -> None:
    """Write every file that was asked for. `command` repeats the run."""
    if args.participants is not None:
        _write_participants(args, study)  # first, since its paths are only now known and checked
    if args.plot:
        from lmmresid.plots.interlab import plot_study

        outputs.write_figure(args.plot, plot_study(study, "all", managed=False))
    if args.report:
        from lmmresid.report.interlab.html import study_page

        outputs.write(args.report, study_page(study, command=command))
    if args.tables is not None and outputs.is_workbook(args.tables):
        from lmmresid.report.interlab.workbook import workbook_bytes

        outputs.write(args.tables, workbook_bytes(study))
    elif args.tables is not None:
        for name, path in outputs.table_files(args.tables).items():
            table = getattr(study, name).reset_index()
            outputs.write_table(path, table.assign(schema_version=SCHEMA_VERSION))


def _write_participants(args: Namespace, study: StudyRecord) -> None:
    from lmmresid.report.interlab.participants import page_names, participant_page

    names = page_names(study.scores.index.unique("lab"))
    paths = {lab: str(Path(args.participants, name)) for lab, name in names.items()}
    outputs.check_paths(args, *_OUTPUTS, pages=paths.values())
    for lab, path in paths.items():
        files.atomic_write(path, participant_page(study, lab))
    print(f"Wrote a page for each laboratory, {len(paths)} in all, in {args.participants}", file=sys.stderr)
    present = {path.name for path in files.expanded(args.participants).glob("lab-*.html")}
    if stale := sorted(present - set(names.values())):
        warn(
            f"{args.participants} also holds pages that are not of this study: {listing(stale)}.", DataWarning
        )
