"""Take a statsmodels result as a fit: its arrays become a table and a formula, which we fit anew."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lmmresid._arrays import Floats
from lmmresid.errors import LmmresidError
from lmmresid.model.fitting import Fit, fit


def as_fit(model: Any) -> Fit:
    if isinstance(model, Fit):
        return model
    source = getattr(model, "model", None)
    kind = type(source).__name__ if type(source).__module__.startswith("statsmodels.") else None
    if kind not in ("OLS", "WLS", "MixedLM"):
        raise LmmresidError(
            "Expected a fit from lmmresid.fit, or a fitted statsmodels MixedLM, OLS or WLS model, "
            f"but got {kind or type(model).__name__}."
        )
    assert source is not None
    labels, dropped = source.data.row_labels, getattr(source.data, "missing_row_idx", None) or []
    table = _Table(
        np.delete(np.arange(len(source.endog) + len(dropped)), dropped) if labels is None else labels
    )
    response = table.add(source.endog_names, source.endog)
    terms = [table.effects(source.exog_names, source.exog)]
    if kind == "MixedLM":
        terms += _random_terms(model, source, table)
    weights = (
        table.add("weights", np.broadcast_to(source.weights, len(source.endog))).strip("`")
        if kind == "WLS"
        else None
    )
    method = "ml" if kind == "MixedLM" and not model.reml else "reml"
    frame = pd.DataFrame(table.columns, index=table.index)
    return fit(f"{response} ~ {' + '.join(terms)}", frame, weights=weights, method=method)


class _Table:
    def __init__(self, labels: Any) -> None:
        self.index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
        self.columns: dict[str, Any] = {}

    def add(self, name: object, values: Any) -> str:
        """The column's name in a formula."""
        name = str(name).replace("`", "'")
        while name in self.columns and not np.array_equal(self.columns[name], values):
            name += "_"
        self.columns[name] = values
        return name if name.isidentifier() else f"`{name}`"

    def effects(self, names: Any, matrix: Floats) -> str:
        constant = (matrix == 1).all(axis=0)
        others = [
            self.add(name, column)
            for name, column, skip in zip(names, matrix.T, constant, strict=True)
            if not skip
        ]
        return " + ".join([str(int(constant.any())), *others]).removeprefix("1 + ")


def _random_terms(result: Any, model: Any, table: _Table) -> list[str]:
    frame = getattr(model.data, "frame", None)
    columns: Any = (
        [] if not isinstance(frame, pd.DataFrame) or len(frame) != len(model.groups) else frame.columns
    )
    name = next((one for one in columns if np.array_equal(frame[one].to_numpy(), model.groups)), "group")  # type: ignore[index]
    outer = [table.add(name, pd.Categorical(model.groups))] if model.n_groups > 1 else []
    terms = []
    if model.k_re and outer:
        free = getattr(model, "_freepat", None)
        pattern = np.ones((model.k_re,) * 2) if free is None else np.asarray(result.cov_re) != 0
        if free is not None and not (free.fe_params.all() and free.vcomp.all() and np.diag(pattern).all()):
            raise LmmresidError(
                "This MixedLM fit holds some parameters fixed. Write the model with lmmresid.fit."
            )
        if not pattern.all() and pattern.sum() > model.k_re:
            raise LmmresidError(
                "This MixedLM fit holds some covariances at zero. Write the model with lmmresid.fit."
            )
        effects = table.effects(model.data.exog_re_names, model.exog_re)
        terms.append(f"{'' if pattern.all() else 'diag'}({effects} | {outer[0]})")
    elif model.k_re:
        raise LmmresidError(
            "This MixedLM fit has random effects for only one group, so they have no variance."
        )
    for component, blocks in zip(model.exog_vc.names, model.exog_vc.mats, strict=True):
        terms.append(_variance_component(component, blocks, model, table, outer))
    return terms


def _distinct(names: Any) -> list[str]:
    texts = list(map(str, names))
    return texts if len(set(texts)) == len(texts) else [str(position) for position in range(len(texts))]


def _variance_component(name: str, blocks: Any, model: Any, table: _Table, outer: list[str]) -> str:
    """Each group has its own columns, whose effects are independent with one variance."""
    blocks = [block.toarray() if hasattr(block, "toarray") else np.asarray(block) for block in blocks]
    matrix = np.zeros((len(model.endog), max(block.shape[1] for block in blocks)))
    level_names = np.empty(len(matrix), dtype=object)
    column_names = model.exog_vc.colnames[model.exog_vc.names.index(name)]
    for group, block, names in zip(model.group_labels, blocks, column_names, strict=True):
        matrix[model.row_indices[group], : block.shape[1]] = block
        level_names[model.row_indices[group]] = np.array(_distinct(names))[np.abs(block).argmax(axis=1)]
    if (np.count_nonzero(matrix, axis=1) > 1).any():
        if not outer:
            raise LmmresidError(
                f"The variance component {name!r} has overlapping columns and no groups, which we cannot fit."
            )
        effects = [table.add(f"{name}{number}", column) for number, column in enumerate(matrix.T, 1)]
        return f"iid(0 + {' + '.join(effects)} | {outer[0]})"
    values = matrix.sum(axis=1)
    if matrix.shape[1] > 1:
        levels = [":".join(re.findall(r"\[(?:T\.)?(.*?)\](?=:|$)", full)) for full in level_names]
        if len(set(levels)) < len(set(level_names)):
            levels = list(level_names)
        outer = [*outer, table.add(name, pd.Categorical(levels))]
    effect = "1" if (values == 1).all() else f"0 + {table.add(name, values)}"
    return f"({effect} | {':'.join(outer)})"
