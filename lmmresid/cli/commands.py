"""One function per command. Each returns the exit status."""

import glob
import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import lmmresid as lr
from lmmresid.advice.record import ImprovementRecord
from lmmresid.api.diagnosing import explanation_of
from lmmresid.api.result import record_of
from lmmresid.cli import inputs, outputs
from lmmresid.core.files import check_outputs, expanded
from lmmresid.core.seeds import Streams
from lmmresid.core.shell import shell_word
from lmmresid.errors import LmmresidError
from lmmresid.io.wide import select_columns
from lmmresid.model.question import factor_and_by
from lmmresid.report import json_output, text
from lmmresid.report.csv_output import residual_table
from lmmresid.wording import paper, sentences
from lmmresid.wording.calls import Shell, final_model


@dataclass
class _Printout:
    """What a command prints: the `parts` of its text, or with --json its record and further `fields`."""

    parts: list[str]
    fields: dict[str, Any] = field(default_factory=dict)

    def add(self, part: str, **fields: Any) -> None:
        self.parts.append(part)
        self.fields.update(fields)

    def show(self, args: Namespace, record: Callable[[], dict[str, Any]]) -> None:
        _print(args, "\n\n".join(self.parts), lambda: record() | json_output.plain(self.fields))


def check(args: Namespace) -> int:
    return _diagnose_and_report(args, lr.diagnose)


def improve(args: Namespace) -> int:
    allow = args.allow and [kind.strip() for kinds in args.allow for kind in kinds.split(",")]
    return _diagnose_and_report(args, partial(lr.improve, max_steps=args.max_steps, allow=allow))


def _diagnose_and_report(args: Namespace, run: Callable[..., "lr.Diagnosis | lr.Improvement"]) -> int:
    """Run `check` or `improve`, and return the status. Further flags apply to the model it ends with."""
    outputs.check_paths(args, "--plot", "--report", "--residuals")
    if args.layout != "all" and not args.plot:
        raise LmmresidError("--layout says how --plot draws. Name a file, as in --plot figure.pdf.")
    data, shell = inputs.load_table(args), inputs.shell(args)
    model = inputs.fit_from_flags(args, data)
    precision = _precision(args, model)  # before the long run, so that a wrong flag is refused at once
    with inputs.cluster(args):
        asked = {"band": args.band, "focus": args.focus, "reference": args.reference}
        found = run(model, **asked, **inputs.check_options(args), **inputs.run_options(args))
        if isinstance(found, lr.Improvement):
            final, better = found.diagnosis, record_of(found)
            precision = _precision(args, found.fit)
        else:
            final, better = found, None
        result = record_of(final)
        shell = replace(shell, question=result.chosen_question)
        printout = _Printout([_summary(final, better, shell, verbose=args.verbose)])
        if precision is not None and not result.passed:
            precision.attrs["notes"].insert(0, sentences.precision_in_doubt(result))
        _add_precision(printout, precision)
        if args.paragraph:
            printout.add(text.prose(found.paragraph(), paper.caption(explanation_of(final))))
        command = _repeatable_command(args, result.seed)
        args.n_sim, args.seed = result.n_sim, result.seed  # further analyses draw as the diagnosis did
        if args.search_outliers:
            _add_outlier_search(printout, args, final.fit)
        if args.tests:
            _add_classical_tests(printout, args, final.fit)
    if args.plot:
        from lmmresid.plots.diagnosis import plot_diagnosis, plot_for_paper

        if args.layout == "paper":
            outputs.write_figure(args.plot, plot_for_paper(explanation_of(final), managed=False))
        else:
            outputs.write_figure(args.plot, plot_diagnosis(result, managed=False))
    if args.report:
        origin = {"command": command, "shell": shell, "detected": data.attrs["detected"]}
        page = _page(final, better, **origin, precision=precision)
        outputs.write(args.report, page)
    if args.residuals:
        outputs.write_table(args.residuals, residual_table(result))
    printout.show(args, lambda: _as_json(final, better, shell))
    if better and better.ending == "interrupted":
        raise KeyboardInterrupt
    return int(args.strict and not result.passed)


def _summary(final: lr.Diagnosis, better: ImprovementRecord | None, shell: Shell, *, verbose: bool) -> str:
    if better is None:
        return text.diagnosis_summary(explanation_of(final, in_full=verbose), verbose=verbose, shell=shell)
    return text.improvement_summary(
        better, details=explanation_of(final, in_full=True) if verbose else None, shell=shell
    )


def _page(final: lr.Diagnosis, better: ImprovementRecord | None, **origin: Any) -> str:
    from lmmresid.report.html import diagnosis_page, improvement_page

    if better is None:
        return diagnosis_page(explanation_of(final), **origin)
    return improvement_page(better, explanation_of(final), **origin)


def _as_json(final: lr.Diagnosis, better: ImprovementRecord | None, shell: Shell) -> dict[str, Any]:
    explained = explanation_of(final, in_full=True)
    if better is None:
        return json_output.diagnosis_json(explained, shell)
    return json_output.improvement_json(better, explained, final_model(better.diagnosis, shell), shell)


def _add_outlier_search(printout: _Printout, args: Namespace, model: lr.Fit) -> None:
    search = lr.search_outliers(
        model, alpha=args.alpha, band=args.band, rounding=args.rounding, **inputs.run_options(args)
    )
    trail = json_output.rows_of(search.trail, "row")
    printout.add(search.summary(), outlier_search={"trail": trail, "stopped": search.stopped})


def _add_classical_tests(printout: _Printout, args: Namespace, model: lr.Fit) -> None:
    from lmmresid.classical import run_tests

    tests = run_tests(model, n_sim=args.n_sim, rng=args.seed, n_jobs=args.jobs)
    printout.add(text.tests_summary(tests), tests=json_output.rows_of(tests, "test"))


def fit(args: Namespace) -> int:
    model = inputs.fit_from_flags(args, inputs.load_table(args))
    record = record_of(model)
    printout = _Printout([text.fit_summary(record, robust=args.robust)])
    if args.robust:
        coefficients = json_output.rows_of(model.coefficients(robust=True), "term")
        printout.fields["robust"] = {"cluster": record.inference.cluster.name, "fixed_effects": coefficients}
    if args.anova:
        tests = model.anova(robust=args.robust)
        printout.add(
            text.anova_summary(record, tests, robust=args.robust), anova=json_output.rows_of(tests, "term")
        )
    if not args.means and (args.reference or args.scale != "model" or (args.at and not args.slopes)):
        raise LmmresidError(
            "--reference, --scale and --at say how means are given. Ask for those with --means."
        )
    at = inputs.at_values(args.at, record.data)
    for request in args.means:
        _add_means(printout, model, request, args, at)
    for request in args.slopes:
        along, by = factor_and_by(request, record.data, "--slopes")
        slopes = model.slopes(along, by=by, at=at, robust=args.robust)
        printout.add(text.slopes_summary(record, along, slopes, robust=args.robust))
        fields = {"along": along, "by": by, "slopes": json_output.level_rows(slopes)}
        printout.fields.setdefault("slopes", []).append(slopes.attrs | fields)
    _add_precision(printout, _precision(args, model))
    if args.influence is not None:
        _add_influence(printout, model, args.influence or None)
    printout.show(args, model.to_dict)
    return 0


def _add_means(
    printout: _Printout, model: lr.Fit, request: str, args: Namespace, at: dict[Hashable, Any]
) -> None:
    """Add the means and the differences that one --means asks for."""
    record = record_of(model)
    factor, by = factor_and_by(request, record.data, "--means")
    options = {"by": by, "at": at, "scale": args.scale, "robust": args.robust}
    means = model.means(factor, **options)
    differences = model.differences(factor, reference=args.reference, **options)
    printout.add(
        text.means_summary(record, means, differences, robust=args.robust, undone=args.scale == "response")
    )
    tables = {"means": json_output.level_rows(means), "differences": json_output.level_rows(differences)}
    printout.fields.setdefault("means", []).append(means.attrs | {"factor": factor, "by": by} | tables)


def _add_influence(printout: _Printout, model: lr.Fit, factor: str | None) -> None:
    """Add the influence of each level of the factor, or without one of each row."""
    influence = model.influence(factor).dropna(subset="leverage")
    printout.add(
        text.influence_summary(record_of(model), influence, of_levels=factor is not None),
        influence=json_output.rows_of(influence, "level" if factor else "row"),
    )


def compare(args: Namespace) -> int:
    larger = {name: getattr(args, f"large_{name}") for name in ("formula", "variance", "correlation")}
    if not any(larger.values()):
        raise LmmresidError(
            "Say how the larger model differs: --large-formula, --large-variance or --large-correlation."
        )
    larger["start"] = inputs.start_values(args.large_start) or None
    data = inputs.load_table(args)
    with inputs.cluster(args):
        result = lr.compare(
            inputs.fit_from_flags(args, data),
            inputs.fit_from_flags(args, data, **larger),
            **inputs.run_options(args),
        )
    _print(args, result.summary(), result.to_dict)
    return 0


def screen(args: Namespace) -> int:
    outputs.check_paths(args, "--out")
    data = inputs.load_table(args)
    responses = None if args.responses is None else _columns_named(args.responses, data)
    options = inputs.model_options(args) | inputs.check_options(args) | inputs.run_options(args)
    with inputs.cluster(args):
        table = lr.screen(args.formula, data, responses=responses, adjust=args.adjust, **options)
    if args.out:
        outputs.write_table(args.out, table.reset_index())
    _print(
        args,
        text.screen_summary(table),
        lambda: json_output.document(
            "screen", **_settings(table), responses=json_output.rows_of(table, "response")
        ),
    )
    return int(args.strict and not table["passed_adjusted"].fillna(value=False).all())


def interlab(args: Namespace) -> int:
    from lmmresid.cli import study_flags
    from lmmresid.cli.study_file import load_study
    from lmmresid.report.interlab.text import study_summary

    options = study_flags.study_options(args)
    study_flags.prepare_outputs(args)
    data, columns = load_study(args)
    study = lr.interlab(
        data,
        **columns,
        **options,
        reml=args.reml,
        alpha=args.alpha,
        n_sim=args.n_sim,
        rng=args.seed,
    )
    study_flags.write_outputs(args, record_of(study), _repeatable_command(args, study.seed))
    _print(args, study_summary(record_of(study), flags=True), study.to_dict)
    return int(args.strict and not (study.passed and study.precision["mean"].notna().all()))


def reproduce(args: Namespace) -> int:
    from lmmresid.reproduce.examples import reproduce as run
    from lmmresid.reproduce.transcript import Analysis

    outputs.require_folder("--out", args.out)
    out = expanded(args.out)
    figures = out.glob(f"{glob.escape(Path(args.name).name)}_*.png")
    check_outputs([("--out", str(path)) for path in figures], inputs.paths(args))
    seed = Streams(args.seed).seed
    assert seed is not None
    with inputs.cluster(args):
        run(
            Analysis(args.name, out, args.n_sim, seed, print, args.jobs),
            None if args.data is None else inputs.load_table(args),
        )
    return 0


def size_study(args: Namespace) -> int:
    if args.data is not None and args.formula is None:
        raise LmmresidError("Give DATA and FORMULA for your own model, or neither for the paper's designs.")
    outputs.check_paths(args, "--out", "--checkpoint")
    model = None if args.data is None else inputs.fit_from_flags(args, inputs.load_table(args))
    options = inputs.check_options(args) | inputs.run_options(args)
    with inputs.cluster(args):
        table = lr.size_study(
            model, designs=args.design, n_datasets=args.n_datasets, checkpoint=args.checkpoint, **options
        )
    if args.out:
        outputs.write_table(args.out, table)
    _print(
        args,
        text.size_summary(table),
        lambda: json_output.document("size_study", **_settings(table), rates=table),
    )
    return 0


def _precision(args: Namespace, model: lr.Fit) -> pd.DataFrame | None:
    """Return the table of precision if a flag asks for it."""
    if not (args.precision or args.lab or args.within):
        return None
    with warnings.catch_warnings(action="ignore", category=lr.DataWarning):  # they are among its notes
        return model.precision(lab=args.lab, within=args.within)


def _add_precision(printout: _Printout, precision: pd.DataFrame | None) -> None:
    if precision is not None:
        printout.add(
            text.precision_summary(precision),
            precision=json_output.rows_of(precision, "measure"),
            precision_notes=precision.attrs["notes"],
        )


def _repeatable_command(args: Namespace, seed: int | None) -> str:
    """Return the command line as it was typed, with the `seed` that was drawn if it gave none."""
    words = ["lmmresid", *args.argv]
    if args.seed is None:
        words += ["--seed", str(seed)]
    return " ".join(map(shell_word, words))


def _columns_named(patterns: str, data: pd.DataFrame) -> list[str]:
    names = list(data.columns)
    return [names[at] for at in select_columns(patterns, names)]


def _settings(table: pd.DataFrame) -> dict[str, Any]:
    return {str(name): value for name, value in table.attrs.items()}


def _print(args: Namespace, summary: str, record: Callable[[], dict[str, Any]]) -> None:
    picked = {"where": args.where} if args.where else {}
    print(json.dumps(record() | picked, indent=2, allow_nan=False) if args.json else summary)
