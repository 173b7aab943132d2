"""The table of checks, and which of them a call asks for."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lmmresid.diagnostics.checks import autocorrelation, custom, interval, linearity, lines, qq, spread, trend
from lmmresid.diagnostics.probe import NotApplicable, Probe, Request
from lmmresid.errors import LmmresidError, unknown_name
from lmmresid.model import Fit

# A family yields one probe, or one for each effect or factor, or raises NotApplicable.
FAMILIES: dict[str, Callable[[Request], Iterator[Probe]]] = {
    "conditional_qq": qq.conditional,
    "conditional_interval": interval.probes,
    "variance_trend": trend.probes,
    "marginal_qq": qq.marginal,
    "fixed_qq": qq.fixed,
    "random_qq": qq.random,
    "group_spread": spread.probes,
    "linearity": linearity.probes,
    "autocorrelation": autocorrelation.probes,
    "standardized_random_qq": qq.random,
    "random_part_qq": qq.random_part,
    "random_lines": lines.probes,
    "conditional_half_normal": qq.conditional,
    "marginal_half_normal": qq.marginal,
    "fixed_half_normal": qq.fixed,
    "random_half_normal": qq.random,
    "random_part_half_normal": qq.random_part,
}
DEFAULT = list(FAMILIES)[:9]
_TAKE_ARGUMENT = (
    "variance_trend",
    "random_qq",
    "standardized_random_qq",
    "random_half_normal",
    "random_lines",
    "group_spread",
    "linearity",
)

Wanted = str | Callable[..., Any]


def select(
    fit: Fit, checks: Wanted | Iterable[Wanted] | None, time: str | None
) -> tuple[dict[str, Probe], dict[str, str]]:
    """The probes by name, and the reason for each check that cannot be made."""
    probes: dict[str, Probe] = {}
    skipped: dict[str, str] = {}
    for wanted in listed(checks):
        if callable(wanted):
            own = custom.OwnStatistic(fit, wanted, taken=[*FAMILIES, *probes])
            probes[own.name] = own
            continue
        for name in DEFAULT if wanted == "default" else [wanted]:
            match = re.fullmatch(r"(\w+)(?:\[(.+)\])?", str(name).strip())
            if not match or match[1] not in FAMILIES or (match[2] and match[1] not in _TAKE_ARGUMENT):
                raise unknown_name("check", name, [*FAMILIES, "default"])
            try:
                found = FAMILIES[match[1]](Request(fit, match[1], match[2], wanted == "default", time))
                probes |= {probe.name: probe for probe in found}
            except NotApplicable as reason:
                skipped[name] = str(reason)
    if not probes and not skipped:
        raise LmmresidError("checks is empty. Name at least one, or leave it out for the default set.")
    return probes, skipped


def listed(checks: Wanted | Iterable[Wanted] | None) -> list[Wanted]:
    if checks is None:
        return ["default"]
    return list(checks) if isinstance(checks, Iterable) and not isinstance(checks, str) else [checks]
