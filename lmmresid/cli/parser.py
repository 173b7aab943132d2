"""The commands and their flags. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from typing import Any

from lmmresid._version import __version__
from lmmresid.cli.reading_flags import add_reading_arguments

_ORTHODONT = 'orthodont "distance ~ Sex * I(age - 11) + (I(age - 11) | Subject)"'
_COOP = 'coop "log(Conc) ~ Spc + (1 | Lab)"'
_DATA = (
    "a file (CSV, text, Excel, ods, Parquet, SAS, SPSS, Stata), - for standard input, or a bundled data set"
)
_FORMULA = 'as in lme4, such as "y ~ x + (1 | lab)"; it may call Python, so use only formulas that you trust'
_AUTO = "auto, which is 10000, or down to 999 where they would take over a minute"
_EXAMPLES = {
    "check": [
        f"check {_ORTHODONT} --plot orthodont.png",
        f'check {_COOP} --variance "ident(Lab)" --report coop.html',
        'check results.xlsx "result ~ material + (1 | lab)" --label sample --residuals rows.csv',
    ],
    "improve": [
        f"improve {_COOP} --report coop.html",
        'improve ovary "follicles ~ Time + (1 | Mare)" --allow correlation,variance --max-steps 2',
    ],
    "fit": [
        'fit coop "log(Conc) ~ Spc + (1 | Lab/Spc/Bat)" --precision --lab Lab --within Bat',
        f"fit {_ORTHODONT} --anova --means Sex --robust",
        'fit ovary "follicles ~ Time + (1 | Mare)" --correlation "ar1(visit | Mare)" --json',
    ],
    "compare": [f'compare {_COOP} --large-variance "ident(Lab)"'],
    "screen": ['screen metabolites.csv "log(.) ~ dose + (1 | batch)" --out verdicts.csv'],
    "interlab": [
        "interlab results.xlsx --lab Laboratory --report study.html",
        "interlab coop --response Conc --lab Lab --material Spc --where \"Bat == 'B1'\" --report study.html",
        "interlab metals.csv --response Arsenic:Zinc --lab Lab --exclude Lab9:Arsenic --tables tables",
        "interlab wide.xlsx --wide LabA:LabF --wide-names lab,y --response y --lab lab --material Sample",
    ],
    "reproduce": ["reproduce orthodont --out figures", "reproduce cambridge --data filters.csv"],
    "size-study": [
        f"size-study {_COOP} --n-datasets 200",
        "size-study --design balanced-II --checkpoint study.json",
    ],
}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = argparse.ArgumentParser(
        prog="lmmresid",
        description="Fit a linear mixed model, and say whether its residuals are acceptable.",
        **_with_examples([lines[0] for lines in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"lmmresid {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_arguments in (
        ("check", "fit a model, simulate it, and give a verdict on its residuals", _add_check_flags),
        ("improve", "change a model step by step until it passes, or nothing helps", _add_improve_flags),
        ("fit", "fit a model and print its estimates", _add_fit_flags),
        ("compare", "compare two models by likelihood ratio, AIC and BIC", _add_compare_flags),
        ("screen", "check one model for many response columns", _add_screen_flags),
        ("interlab", "evaluate an interlaboratory study to ISO 5725-2 and ASTM E691", _add_interlab_flags),
        ("reproduce", "run a published analysis again", _add_reproduce_flags),
        (
            "size-study",
            "estimate the false-alarm rates for your model, or for the paper's designs",
            _add_size_study_flags,
        ),
    ):
        add_arguments(
            commands.add_parser(name, help=purpose, description=purpose, **_with_examples(_EXAMPLES[name]))
        )
        commands.choices[name].add_argument(
            "--where",
            action="append",
            metavar="EXPR",
            help="use only the rows where this holds, as in R: \"lab != 'L4' & dose > 0\" (repeatable)",
        )
    return parser


def _with_examples(lines: list[str]) -> dict[str, Any]:
    """Return the options of a parser whose help ends with these examples."""
    epilog = "\n".join(["examples:", *(f"  lmmresid {line}" for line in lines)])
    # An abbreviation that works today would break when a later flag shares it.
    return {"epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}


def _add_improve_flags(parser: argparse.ArgumentParser) -> None:
    _add_check_flags(parser, auto="auto, which is 1999, or down to 199 for a slow model")
    group = parser.add_argument_group("the search")
    group.add_argument("--max-steps", type=int, default=6, metavar="N", help="the most changes (default: 6)")
    group.add_argument(
        "--allow",
        action="append",
        metavar="KINDS",
        help="some of transform, fixed, random, variance, correlation, outlier (default: all)",
    )


def _add_check_flags(parser: argparse.ArgumentParser, auto: str = _AUTO) -> None:
    _add_model_flags(parser)
    group = _add_simulation_flags(parser, "auto", auto=auto)
    _add_dropout_flag(group)
    group.add_argument(
        "--focus",
        action="append",
        metavar="WHAT",
        help='what you want to know: a coefficient, a term, or differences as "arm | visit" (repeatable)',
    )
    group.add_argument("--reference", metavar="LEVEL", help="the level that those differences start from")
    group.add_argument(
        "--band",
        default="exact",
        metavar="METHOD",
        help="exact (default), rank_length, rank, bisection, pointwise or bonferroni",
    )
    group.add_argument("--tests", action="store_true", help="add the classical tests and Box-Cox as a table")
    group.add_argument(
        "--search-outliers", action="store_true", help="flag outliers one at a time, refitting after each"
    )
    output = _add_output_flags(parser, strict=True)
    output.add_argument(
        "--verbose", action="store_true", help="add every finding, the outliers and all advice"
    )
    output.add_argument("--plot", metavar="FILE", help="draw the panels (.png, .svg or .pdf)")
    output.add_argument(
        "--layout",
        choices=["all", "paper"],
        default="all",
        help="paper draws at most four lettered panels, 7 inches wide",
    )
    output.add_argument(
        "--paragraph",
        action="store_true",
        help="add the methods and the result in prose, and the figure's caption",
    )
    output.add_argument("--report", metavar="FILE", help="write a self-contained report (.html)")
    output.add_argument(
        "--residuals",
        metavar="FILE",
        help="write your rows with fitted values, residuals and flags (.csv or .tsv)",
    )
    _add_precision_flags(parser)
    add_reading_arguments(parser)


def _add_fit_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser)
    _add_precision_flags(parser)
    output = _add_output_flags(parser)
    output.add_argument("--anova", action="store_true", help="add a type III F test of each term")
    output.add_argument(
        "--means",
        action="append",
        default=[],
        metavar="FACTOR",
        help='add marginal means and their differences, as arm, "arm | visit" or arm:sex (repeatable)',
    )
    output.add_argument("--reference", metavar="LEVEL", help="give only the differences from this level")
    output.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="hold a column at this value, and not at its mean (repeatable)",
    )
    output.add_argument(
        "--scale",
        choices=["model", "response"],
        default="model",
        help="response undoes a transformation; a logarithm then gives ratios",
    )
    output.add_argument(
        "--slopes",
        action="append",
        default=[],
        metavar="NUMBER",
        help='add the slope along a number, as week or "week | arm" (repeatable)',
    )
    output.add_argument(
        "--robust", action="store_true", help="use cluster-robust errors, which hold under a wrong covariance"
    )
    output.add_argument(
        "--influence",
        nargs="?",
        const="",
        metavar="FACTOR",
        help="add leverage and Cook's distance of rows, or of a factor's levels",
    )
    add_reading_arguments(parser)


def _add_compare_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser)
    group = parser.add_argument_group("the larger model (as the smaller one, unless given)")
    for name in ("formula", "variance", "correlation"):
        group.add_argument(f"--large-{name}", metavar="S", help=f"its {name}")
    group.add_argument("--large-start", action="append", default=[], metavar="NAME=VALUE", help="its start")
    _add_simulation_flags(parser, None, checks=False)
    _add_output_flags(parser)
    add_reading_arguments(parser)


def _add_screen_flags(parser: argparse.ArgumentParser) -> None:
    group = _add_model_flags(
        parser,
        formula='such as "~ x + (1 | batch)", or "log(.) ~ ..." with a dot for the response',
        remedies=False,
    )
    group.add_argument(
        "--responses",
        metavar="COLUMNS",
        help="A,B,C or a range A:C or a pattern 'met*' (default: all other numeric columns)",
    )
    group = _add_simulation_flags(parser, 2_000)
    _add_dropout_flag(group)
    group.add_argument(
        "--adjust",
        choices=["bh", "holm"],
        default="bh",
        help="for multiplicity (default: bh, Benjamini-Hochberg)",
    )
    _add_output_flags(parser, strict=True).add_argument(
        "--out", metavar="FILE", help="write the whole table (.csv or .tsv)"
    )
    add_reading_arguments(parser)


def _add_precision_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("precision")
    group.add_argument("--precision", action="store_true", help="add repeatability and reproducibility")
    for name, purpose in (
        ("--lab", "the laboratory: only it and what is nested in it count for reproducibility"),
        ("--within", "a factor such as day or run, for within-laboratory precision (repeatable)"),
    ):
        group.add_argument(name, action="append", metavar="FACTOR", help=purpose)


def _add_interlab_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=_DATA)
    group = parser.add_argument_group("the study")
    for name, purpose in (
        (
            "--response",
            "the results; for several analytes A,B,C or A:C or 'met*' (default: work out the layout)",
        ),
        ("--lab", "the laboratory"),
        ("--material", "the material, or level (with --response, the default is that there is one)"),
        ("--analyte", "the analyte, where several share one column of results"),
    ):
        group.add_argument(name, metavar="COL", required=name == "--lab", help=purpose)
    group.add_argument(
        "--replicates",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="the columns that hold the replicates or the one that numbers them; or sheets, tables or "
        "headings, which --material and --analyte take too (repeatable)",
    )
    group.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="LAB[:MATERIAL]",
        help="leave out a laboratory or one of its cells (repeatable)",
    )
    group.add_argument(
        "--reason",
        action=_ReasonOfLastExclusion,
        default={},
        metavar="TEXT",
        help="why, for the --exclude just before it; the report gives it",
    )
    group.add_argument("--title", metavar="TEXT", help="the study's title, for the reports")
    group.add_argument("--unit", metavar="TEXT", help="the unit of the results, such as mg/L")
    for name, purpose in (
        ("--assigned", "your own assigned value, or with its uncertainty as S1=0.4+-0.02"),
        ("--sigma", "your own standard deviation"),
    ):
        group.add_argument(
            name,
            action="append",
            default=[],
            metavar="[MATERIAL=]VALUE",
            help=f"{purpose}, for the z-scores (repeatable; default: the robust one)",
        )
    group.add_argument("--reml", action="store_true", help="add REML estimates beside the standards'")
    group = parser.add_argument_group("the simultaneous bands")
    group.add_argument(
        "--alpha", type=float, default=0.05, metavar="A", help="false alarms per study (default: 0.05)"
    )
    group.add_argument(
        "--n-sim", type=int, default=10_000, metavar="N", help="simulated studies (default: 10000)"
    )
    group.add_argument("--seed", type=int, metavar="S", help="makes the run repeatable (default: a new one)")
    output = _add_output_flags(parser, strict=True)
    output.add_argument(
        "--report", metavar="FILE", help="write the report, which names every laboratory (.html)"
    )
    output.add_argument(
        "--participants", metavar="DIR", help="write a page for each laboratory, which names no other"
    )
    output.add_argument("--plot", metavar="FILE", help="draw all the plots (.png, .svg or .pdf)")
    output.add_argument(
        "--tables",
        metavar="FILE|DIR",
        help="write the tables as one workbook (.xlsx), or as CSV files in a folder",
    )
    add_reading_arguments(parser)


class _ReasonOfLastExclusion(argparse.Action):
    """Pairs a reason with its exclusion by their order, since a label may hold any separator."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if not namespace.exclude or namespace.exclude[-1] in namespace.reason:
            parser.error('each --reason must follow its own --exclude, as in --exclude L4 --reason "late"')
        namespace.reason = namespace.reason | {namespace.exclude[-1]: values}


def _add_reproduce_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        help="orthodont, toothbrush, cambridge, mussels, stackloss, toluca, plasma or flaxseed",
    )
    parser.add_argument(
        "--data",
        metavar="FILE",
        help="the real data; without it toothbrush and cambridge run on synthetic data",
    )
    parser.add_argument(
        "--out", metavar="DIR", default=".", help="the folder for the figures (default: this one)"
    )
    _add_simulation_flags(parser, 10_000, checks=False)
    add_reading_arguments(parser)


def _add_size_study_flags(parser: argparse.ArgumentParser) -> None:
    _add_model_flags(parser, optional=True)
    group = _add_simulation_flags(parser, 5_000)
    group.add_argument(
        "--design",
        action="append",
        metavar="NAME",
        help="without DATA: some of the paper's 36, such as balanced-II or unbalanced-I-32-0.1 (repeatable)",
    )
    group.add_argument(
        "--n-datasets", type=int, default=1_000, metavar="N", help="data sets per design (default: 1000)"
    )
    group.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here; the same command then resumes"
    )
    _add_output_flags(parser).add_argument(
        "--out", metavar="FILE", help="write the whole table (.csv or .tsv)"
    )
    add_reading_arguments(parser)


def _add_model_flags(
    parser: argparse.ArgumentParser, *, formula: str = _FORMULA, optional: bool = False, remedies: bool = True
) -> Any:
    """Add DATA, FORMULA and the flags of a model, and return their group."""
    count: dict[str, Any] = {"nargs": "?"} if optional else {}
    parser.add_argument("data", metavar="DATA", help=_DATA, **count)
    parser.add_argument("formula", metavar="FORMULA", help=formula, **count)
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--variance",
        metavar="S",
        help='unequal error variances: "ident(lab)", "power(fitted())", or exp, const_power, a product',
    )
    group.add_argument(
        "--correlation",
        metavar="S",
        help='correlated errors: "ar1(visit | subject)", "ar1(row) * ar1(col)", or cs, car1, arma, us, '
        "toeplitz, ante, exp, gauss, spherical, rational, linear",
    )
    group.add_argument("--weights", metavar="COL", help="a column of inverse variances")
    group.add_argument(
        "--method", choices=["reml", "ml"], type=str.lower, default="reml", help="default: reml"
    )
    group.add_argument(
        "--start",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="search from here alone, such as range=28 (repeatable)",
    )
    group.add_argument(
        "--kinship",
        action="append",
        default=[],
        metavar="FACTOR=FILE",
        help="a labelled relationship matrix for a grouping factor",
    )
    group.add_argument(
        "--label", metavar="COL", help="the column that names the rows (default: the file's row numbers)"
    )
    if remedies:
        group.add_argument(
            "--drop", action="append", default=[], metavar="LABEL", help="leave a row out (repeatable)"
        )
        group.add_argument(
            "--downweight",
            action="append",
            default=[],
            metavar="LABEL",
            help="give a row an extra variance (repeatable)",
        )
        group.add_argument(
            "--downweight-level",
            action="append",
            default=[],
            metavar="FACTOR=LEVEL",
            help="give a level's effect an extra variance (repeatable)",
        )
        group.add_argument("--as-fixed", action="store_true", help="take the random effects as fixed")
    return group


def _add_simulation_flags(
    parser: argparse.ArgumentParser, n_sim: int | str | None, *, checks: bool = True, auto: str = _AUTO
) -> Any:
    """Add the flags of the bootstrap, with `n_sim` as the default count, and return their group."""
    group = parser.add_argument_group("the simulation")
    group.add_argument(
        "--n-sim",
        type=_count_or_auto if n_sim == "auto" else int,
        default=n_sim,
        metavar="N",
        help=f"refits to simulated data (default: {auto if n_sim == 'auto' else n_sim or 'none'})",
    )
    group.add_argument(
        "--seed",
        type=int,
        metavar="S",
        help="makes the run repeatable (default: a new one, which is printed)",
    )
    group.add_argument(
        "--jobs",
        type=int,
        default=-1,
        metavar="J",
        help="workers; the result is the same for any number (default: all cores)",
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a progress bar (default: on long runs in a terminal)",
    )
    if checks:
        group.add_argument(
            "--alpha", type=float, default=0.05, metavar="A", help="the false-alarm rate (default: 0.05)"
        )
        group.add_argument(
            "--checks",
            action="append",
            metavar="NAMES",
            help="such as default,random_lines or conditional_qq (repeatable)",
        )
        time = group.add_mutually_exclusive_group()
        time.add_argument(
            "--time", metavar="COL", help='the time, as COL or "COL | subject" (default: look for it)'
        )
        time.add_argument(
            "--no-time", dest="time", action="store_false", default=None, help="make no check along time"
        )
        group.add_argument(
            "--rounding",
            type=_rounding_step,
            default="auto",
            metavar="STEP",
            help="the step to which the response was recorded, or none (default: auto, find it)",
        )
    return group


def _add_dropout_flag(group: Any) -> None:
    group.add_argument(
        "--no-dropout",
        dest="dropout",
        action="store_false",
        default="auto",
        help="take missing rows as chance (default: allow for subjects who leave early)",
    )


def _count_or_auto(text: str) -> str | int:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto or a whole number") from None


def _rounding_step(text: str) -> str | float | None:
    try:
        return {"auto": "auto", "none": None}[text.lower()] if text.isalpha() else float(text)
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, none or a step such as 0.5") from None


def _add_output_flags(parser: argparse.ArgumentParser, *, strict: bool = False) -> Any:
    """Add --json, and perhaps --strict, and return their group."""
    group = parser.add_argument_group("the output")
    group.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")
    if strict:
        group.add_argument(
            "--strict", action="store_true", help="end with status 1 when the verdict is a failure"
        )
    return group
