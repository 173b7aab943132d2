"""From the flags to a table, a fit and the settings of a simulation."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

import lmmresid as lr
from lmmresid import io
from lmmresid.bands import check_alpha, check_level
from lmmresid.cli.reading_flags import flag_of, reading_options
from lmmresid.cli.rows import rows_where
from lmmresid.core.arguments import MOST_DATASETS, checked_count
from lmmresid.core.seeds import Streams
from lmmresid.core.workers import check_jobs
from lmmresid.diagnostics.settings import USUAL_OPTIONS
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.formula.syntax import split
from lmmresid.model import fit_model, specification
from lmmresid.model.inference import require_means
from lmmresid.model.labels import row_positions
from lmmresid.model.question import factor_and_by
from lmmresid.wording.calls import Shell, as_flags


def paths(args: Namespace) -> list[str]:
    """Return every file that the command reads, as it was typed."""
    matrices = _pairs(getattr(args, "kinship", []), "--kinship", "FACTOR=FILE")
    return [*([] if args.data is None else [args.data]), *(path for _, path in matrices)]


def check_counts(args: Namespace) -> None:
    """Refuse a count or a level that is out of range, before a file is read or a model fitted."""
    given = vars(args)
    alpha, band = given.get("alpha", 0.05), given.get("band", "exact")
    check_alpha(alpha, band)
    if given.get("n_sim") not in (None, "auto"):
        check_level(args.n_sim, alpha, band)
    if "max_steps" in given:
        checked_count("max_steps", args.max_steps, 1)
    if "n_datasets" in given:
        checked_count("n_datasets", args.n_datasets, 1, MOST_DATASETS)
    Streams(given.get("seed"))
    check_jobs(given.get("jobs"))


def load_table(args: Namespace) -> pd.DataFrame:
    """Return the rows that the command works on, and say on standard error how they were read."""
    data = _with_row_labels(read_data(args), args)
    data = rows_where(data, args.where) if args.where else data
    print(
        f"Read {'standard input' if args.data == '-' else args.data}: {data.attrs['detected']}",
        file=sys.stderr,
    )
    return data


def _with_row_labels(data: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """Return the table with the column of --label as its index."""
    if getattr(args, "label", None) is None:
        return data
    labels = io.as_labels(data, args.label).astype(object)
    # A row without a label of its own must still be found, so it keeps its number.
    unclear = labels.isna() | labels.duplicated(keep=False)
    if unclear.any():
        numbered = [
            f"{'' if pd.isna(label) else f'{label} '}(row {row})" for row, label in labels[unclear].items()
        ]
        labels[unclear] = pd.Series(numbered, index=labels.index[unclear], dtype=object)
    return data.set_axis(pd.Index(labels, name=args.label))


def model_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of `fit` that the flags give."""
    kinship = dict(_pairs(args.kinship, "--kinship", "FACTOR=FILE"))
    return {name: getattr(args, name) for name in ("variance", "correlation", "weights", "method")} | {
        "kinship": kinship,
        "start": start_values(args.start),
    }


def start_values(texts: list[str]) -> dict[str, float]:
    """Return the values of --start by name. Each text is NAME=VALUE, or several with commas between."""
    found: dict[str, float] = {}
    for text in texts:
        # A name may hold commas too, so a pair ends at the comma after its number.
        pairs = re.findall(r"\s*(.+?)\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$)|(.+)", text)
        if not pairs or any(rest for _, _, rest in pairs):
            raise LmmresidError(f"--start takes NAME=NUMBER, such as range=28, but got {text!r}.")
        found |= {name: float(value) for name, value, _ in pairs}
    return found


def fit_from_flags(args: Namespace, data: pd.DataFrame, **replaced: Any) -> lr.Fit:
    """Return the model that the flags describe, with the `replaced` options in their place.

    Rows are dropped before the first fit, since they may be what makes it impossible.
    """
    options: dict[str, Any] = {"formula": args.formula, **model_options(args)} | {
        name: value for name, value in replaced.items() if value is not None
    }
    spec = specification(data=data, **options, dropped=tuple(sorted(set(row_positions(data, args.drop)))))
    for request in getattr(args, "means", []):
        require_means(
            replace(spec, effects_as_fixed=args.as_fixed), data, *factor_and_by(request, data, "--means")
        )
    fit = lr.Fit(fit_model(spec, data))
    if args.downweight or args.downweight_level:
        levels: dict[str, list[str]] = {}
        for factor, level in _pairs(
            args.downweight_level, "--downweight-level", "FACTOR=LEVEL", data.columns
        ):
            levels.setdefault(factor, []).append(level)
        fit = fit.downweight(args.downweight, levels=levels)
    return fit.as_fixed() if args.as_fixed else fit


def check_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of `diagnose` that say what is checked."""
    checks = None if args.checks is None else [name for names in args.checks for name in split(names, ",")]
    given = {name: getattr(args, name) for name in ("alpha", *USUAL_OPTIONS) if name in args}
    return given | {"checks": checks}


def shell(args: Namespace) -> Shell:
    """Return what a printed command must keep to read the same rows and make the same checks."""
    kept = ("where", "label", "kinship", *USUAL_OPTIONS, "alpha", "band")
    given = reading_options(args) | {name: getattr(args, name) for name in kept}
    return Shell(args.data, tuple(as_flags(given)))


def at_values(texts: list[str], data: pd.DataFrame) -> dict[Hashable, list[Any]]:
    """Return the option `at` for flags such as age=60. A value is a number if its column holds numbers."""
    found: dict[Hashable, list[Any]] = {}
    for name, text in _pairs(texts, "--at", "COLUMN=VALUE", map(str, data.columns)):
        value: Any = text
        if name in data.columns and data[name].dtype.kind in "iuf":
            try:
                value = float(text)
            except ValueError:
                raise LmmresidError(f"--at needs a number for {name}, but got {text!r}.") from None
        found.setdefault(name, []).append(value)
    return found


def run_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords that say how many replicates are drawn, and where."""
    return {"n_sim": args.n_sim, "rng": args.seed, "n_jobs": args.jobs, "progress": args.progress}


@contextmanager
def cluster(args: Namespace) -> Iterator[None]:
    """Send the work inside to the Dask scheduler, if one was given."""
    if args.scheduler is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise LmmresidError('--scheduler needs Dask. Install it with: pip install "lmmresid[dask]"') from None
    from joblib import parallel_config

    try:
        client = Client(args.scheduler, timeout=10)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise LmmresidError(f"Cannot reach the Dask scheduler at {args.scheduler}: {error}") from None
    with client, parallel_config(backend="dask"):
        yield


def _pairs(texts: list[str], flag: str, form: str, names: Iterable[str] = ()) -> list[tuple[str, str]]:
    """Return each text split at the first "=" that is not part of one of the `names`."""
    awkward = [re.escape(name) for name in names if "=" in name]
    pattern = re.compile(f"((?:{'|'.join([*awkward, '[^=]'])})*)(=?)(.*)", re.DOTALL)
    pairs = [pattern.findall(text)[0] for text in texts]
    for (left, _, right), text in zip(pairs, texts, strict=True):
        if not (left and right):
            raise LmmresidError(f"{flag} takes {form}, but got {text!r}.")
    return [(left.strip(), right.strip()) for left, _, right in pairs]


def read_data(args: Namespace) -> pd.DataFrame:
    """Return the table that DATA names: a file, "-" or a bundled data set. A file that exists wins."""
    source = os.fspath(args.data)
    options = reading_options(args)
    # Unlike Path's methods, these do not raise for a name that is too long or a folder that is closed.
    exists, is_folder = os.path.exists(source), os.path.isdir(source)  # noqa: PTH110, PTH112
    if source.casefold() in io.dataset_names() and (is_folder or not exists):
        if options:
            flags = ", ".join(map(flag_of, options))
            raise LmmresidError(f"{source!r} is a bundled data set, not a file. Leave out {flags}.")
        data = io.load_dataset(source)
        data.attrs["detected"] = f"bundled data set; {len(data):,} rows, {data.shape[1]} columns"
        return data
    if not exists and source.isidentifier():
        raise unknown_name("file or bundled data set", source, io.dataset_names())
    if getattr(args, "label", None) is not None:
        options["text"] = [*options.get("text", []), args.label]
    return io.read_table(source, **options)
