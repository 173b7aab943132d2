"""Next steps after a failed check, spelled out for the model at hand."""

import json
import shlex
from collections.abc import Sequence
from typing import Any

from lmmresid.design import Grouping, quoted
from lmmresid.design.syntax import parse_formula
from lmmresid.diagnostics.results import Remedy
from lmmresid.model import Fit

_MOST_NAMED = 8
_MOST_OWN_VARIANCES = 15


def for_rows(labels: Sequence[Any]) -> tuple[Remedy, ...]:
    which = "these rows" if len(labels) <= _MOST_NAMED else f"the worst {_MOST_NAMED} rows"
    labels = list(labels[:_MOST_NAMED])
    words = [shlex.quote(str(label)) for label in labels]
    return (
        Remedy(
            f"Check {which} against the records. If they are right, give them less weight",
            f"fit.downweight({labels!r})",
            " ".join(f"--downweight {word}" for word in words),
        ),
        Remedy(
            "If they are errors, leave them out",
            f"fit.drop({labels!r})",
            " ".join(f"--drop {word}" for word in words),
        ),
    )


def for_levels(group: Grouping, levels: Sequence[Any]) -> tuple[Remedy, ...]:
    levels = list(levels[:_MOST_NAMED])
    flags = " ".join(f"--downweight-level {shlex.quote(f'{group.name}={level}')}" for level in levels)
    return (
        Remedy(
            "If one level stands apart, give it less weight",
            f"fit.downweight(levels={ {group.name: levels}!r})",
            flags,
        ),
        Remedy("If the levels fall into groups, add the fixed effect that tells them apart"),
    )


def transformation(fit: Fit) -> tuple[Remedy, ...]:
    if (fit._design.y <= 0).any():
        return (Remedy("Model the response on another scale"),)
    response = parse_formula(fit.formula).response
    example = f", such as log({response})" if "(" not in response else ""
    return (
        Remedy(
            f"Model the response on another scale{example}; Box-Cox suggests one",
            "lmmresid.classical.box_cox(fit)",
            "--tests",
        ),
    )


def variance_by(fit: Fit, group: Grouping, levels: Sequence[Any]) -> tuple[Remedy, ...]:
    """In place of the model's own `ident` of this factor, whose separate levels stay separate."""
    name, parts = factor_text(fit, group), fit._design.variance
    replaced = [part for part in parts if part.factor and part.factor.name == group.name]
    already = [level for part in replaced for level in _listed(part.options.get("separate", []))]
    separate = list(dict.fromkeys(map(str, [*already, *levels[:_MOST_OWN_VARIANCES]])))
    options = (
        {f"ident({name})": f"Give each level of {group.name} its own variance"}
        if len(group) <= _MOST_OWN_VARIANCES
        else {}
    )
    options[f"ident({name}, separate={separate!r})"] = "Give only these levels a variance of their own"
    kept = [part.text for part in parts if part not in replaced]
    return tuple(
        _option(text, "variance", " * ".join([*kept, structure])) for structure, text in options.items()
    )


def variance_along(fit: Fit) -> tuple[Remedy, ...]:
    design = fit._design
    structures = [f"exp({quoted(name)})" for name in design.numeric] + [
        f"ident({quoted(one.name)})" for one in design.factors if len(one) <= _MOST_OWN_VARIANCES
    ]
    kept = [part.text for part in design.variance]
    new = [one for one in structures if one not in kept]
    return tuple(
        _option("Let the variance depend on a predictor", "variance", " * ".join([*kept, one]))
        for one in new[:1]
    )


def serial_correlation(fit: Fit, time: str, group: Grouping, whole_steps: bool) -> tuple[Remedy, ...]:
    within = f" | {factor_text(fit, group)}" if len(group) > 1 else ""
    present = fit._design.correlation
    if present is None or present.kind == "cs":
        structure = f"{'ar1' if whole_steps else 'car1'}({time}{within})"
    elif whole_steps and present.kind in ("ar1", "car1", "arma"):
        structure = (
            f"arma({time}{within}, p={present.options.get('p', 0) + 1}, "
            f"q={max(1, present.options.get('q', 0))})"
        )
    else:
        structure = f"exp({time}{within}, nugget=True)"
    return (
        _option("Model the correlation over time", "correlation", structure),
        Remedy("A trend that the model lacks looks the same: try a random slope or a curve in time"),
    )


def curvature(fit: Fit, along: str | None) -> tuple[Remedy, ...]:
    name = along or next(map(quoted, fit._design.numeric), None)
    term = f", such as + I({name}^2)" if name else ""
    return (Remedy(f"Add a curved term or an interaction to the formula{term}"), *transformation(fit))


def factor_text(fit: Fit, group: Grouping) -> str:
    """A factor's name as it must be written in a structure."""
    parts = [group.name] if group.name in fit._data.columns else group.name.split(":")
    return ":".join(quoted(part) if part in fit._data.columns else part for part in parts)


def _option(text: str, name: str, value: str) -> Remedy:
    return Remedy(text, f"{name}={json.dumps(value, ensure_ascii=False)}", f"--{name} {shell_word(value)}")


def shell_word(text: str) -> str:
    """Double quotes, which every shell reads, unless the text holds something that they would expand."""
    if shlex.quote(text) == text:
        return text
    return shlex.quote(text) if any(character in text for character in '"$`\\!') else f'"{text}"'


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
