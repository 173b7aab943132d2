"""Whether one model's covariance is a special case of another's, as a likelihood ratio test needs."""

import numpy as np

from lmmresid._arrays import Floats, Ints
from lmmresid.design import Design, Grouping, RandomTerm, Structure, independent_columns
from lmmresid.model.fitting import Fit

# The structures of which each is a special case, other things being equal.
_WIDER_G = {"iid": ("diag", "cs", "ar1", "us"), "diag": ("us",), "cs": ("us",), "ar1": ("us",), "us": ()}
_WIDER_R = {"ar1": ("arma",), "car1": ("ar1", "arma", "exp"), "exp": ("car1",)}


def spans(X: Floats, columns: Floats) -> bool:
    """Whether the `columns` are combinations of those of X."""
    basis = np.linalg.qr(X[:, independent_columns(X)])[0]
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    allowed = 1e-6 * columns.std(axis=0) * np.sqrt(len(X)) + 1e-12 * np.linalg.norm(columns, axis=0)
    return bool((left <= allowed).all())


def covariance_nests(small: Fit, large: Fit, order: Ints) -> bool:
    """`order` has, for each row of the large fit's design, its place in the small fit's."""
    first, second = small._design, large._design
    terms = all(_term_nests(term, second, order) for term in first.terms)
    log_sds = [_log_sd_columns(fit) for fit in (small, large)]
    weights = np.log(first.weights[order] / second.weights)
    variances = spans(log_sds[1], np.column_stack([log_sds[0][order], weights]))
    return (
        terms
        and variances
        and (first.correlation is None or _correlation_nests(first.correlation, second, order))
    )


def _same_groups(first: Grouping, second: Grouping, order: Ints) -> bool:
    return Grouping(first.name, first.codes[order], first.levels).same_as(second)


def _term_nests(term: RandomTerm, large: Design, order: Ints) -> bool:
    Z, blocks = term.Z[order], large.correlation
    if blocks and blocks.kind in ("cs", "us") and _same_groups(term.group, blocks.group, order):
        times = (
            np.ones((len(Z), 1)) if blocks.factor is None else np.eye(len(blocks.factor))[blocks.factor.codes]
        )
        if term.kinship is None and spans(times, Z):
            return True
    others = [
        other
        for other in large.terms
        if _same_groups(term.group, other.group, order) and np.array_equal(_related(term), _related(other))
    ]
    if term.structure == "diag" or Z.shape[1] == 1:
        return all(any(_holds_effect(other, column[:, None]) for other in others) for column in Z.T)
    return any(
        spans(other.Z, Z)
        if other.structure == "us"
        else other.structure in (term.structure, *_WIDER_G[term.structure]) and np.array_equal(other.Z, Z)
        for other in others
    )


def _holds_effect(term: RandomTerm, column: Floats) -> bool:
    """Whether the term can give this column a variance, and the rest none."""
    if term.structure == "us":
        return spans(term.Z, column)
    if term.structure == "diag":
        return any(spans(own[:, None], column) for own in term.Z.T)
    return term.structure != "iid" and spans(term.Z.sum(axis=1, keepdims=True), column)


def _related(term: RandomTerm) -> Floats:
    return np.empty(0) if term.kinship is None else term.kinship


def _log_sd_columns(fit: Fit) -> Floats:
    parts = fit._batch.problem.likelihood.residual.variance.parts
    return np.column_stack([np.ones(fit.n_obs), *(part.columns for part in parts)])


def _correlation_nests(small: Structure, large: Design, order: Ints) -> bool:
    other = large.correlation
    if small.kind == "cs" and any(
        _same_groups(small.group, term.group, order) and _holds_effect(term, np.ones((len(order), 1)))
        for term in large.terms
    ):
        return True
    if other is None or not _same_groups(small.group, other.group, order):
        return False
    if other.kind == "us" or small.kind == other.kind == "cs":
        return True
    needs = {"p": 1} if other.kind == "arma" and small.kind != "arma" else small.options
    return (
        other.kind in (small.kind, *_WIDER_R.get(small.kind, ()))
        and np.array_equal(small.values[order], other.values)
        and all(value <= other.options.get(name, 0) for name, value in needs.items())
    )
