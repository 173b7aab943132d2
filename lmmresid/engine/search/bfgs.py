"""Minimize many small functions at once: BFGS steps, each replicate with its own line search."""

from dataclasses import dataclass

import numpy as np

from lmmresid.core import work
from lmmresid.core.array_types import Bools, Floats, Ints
from lmmresid.core.slices import chunks
from lmmresid.core.stacks import applied, dot
from lmmresid.engine.equations.likelihood import Likelihood, Responses
from lmmresid.engine.search import cost

# The deviance that a further Newton step promises to gain, doubled. 1e-10 is 1e-5 standard errors.
TOLERANCE = 1e-10
_TOLERANCE_AT_ROUNDING = 1e-7  # accepted only where fresh Newton steps find no lower deviance
_STEPS_BEFORE_ROUNDING = 60  # or after so many steps
_MOST_STEPS = 300  # then a replicate counts as not converged
_CELLS_PER_CALL = 4_000_000  # bounds memory
_CELLS_FOR_FREE = 6_000  # an evaluation of this size costs little more than Python's overhead

# In deviance: what an end must gain to count as lower than another, and what it may lose and be as low.
_LOWER, SAME_DEVIANCE = 1e-7, 1e-6

# The line search. Parameters are logarithms or angles, in which a step of one is already long.
_LONGEST_STEP = 1.5
_SHORTEST_SHARE = 1e-7  # of a step; a search that must go below it is stuck
_LONGEST_LAST_STEP = 1e-2  # the step that is left at convergence is taken untested, unless it is longer
_ARMIJO = 1e-4  # the share of the promised fall that a step must reach; the customary value
_HIDDEN_RISE, _FLATTER = 1e-7, 0.7  # or else it rises by rounding only, and the slope falls to this share
_LEAST_CURVATURE = 1e-3  # of the slope; with less, a BFGS update would be ill-conditioned or indefinite
_GROWTH = 3.0  # the next step is then so much longer instead
_BACKTRACK, _BLIND_BACKTRACK = (0.1, 0.5), 0.2  # shares of a rejected step to try: the range, and after NaN

# Hessians.
_DIFFERENCE = 1e-5  # of the gradient: a larger step has more truncation error, and a smaller more rounding
_AVERAGED = 48  # replicates in a mean Hessian; more would cost more than a closer first step saves
_RENEWED_STEPS = 3  # an approximate Hessian serves better than BFGS does for about so many
_SLOW_STEPS = 10  # beyond two for each parameter; then BFGS counts as slow, and Hessians are found afresh
_LEAST_EIGENVALUE = 1e-8  # keeps a step along a flat direction finite
_STRICT = 1e-3  # with less curvature in some direction, a point is on a plateau
_NUDGE = 1e-3  # far more than a settled search is off, so the gradient that is left does not count

# Kinks. A short descent shows whether it stalls, and one that does so this near a kink is put on it.
_STEPS_BETWEEN_KINKS, _MOST_KINKS, _NEAR_KINK = 10, 30, 0.02
_BESIDE_KINK, _OFF_KINK = 1e-8, 1e-4  # where the slope on each side is read, and where a descent resumes
_DOWNHILL, _PROGRESS = 1e-4, 1e-4  # the least slope, and the least fall in a round, that are worth following


@dataclass
class Minimum:
    """Where the searches of a batch ended: `params` is (size, B), and the others (B,)."""

    params: Floats
    deviance: Floats
    converged: Bools
    H: Floats | None = None  # the inverse Hessians at the end of a descent, and
    first_H: Floats | None = None  # the first replicate's at its start
    ends: tuple["Minimum", ...] = ()  # of each start, if there is one response

    def take(self, replicates: Ints) -> "Minimum":
        params = self.params[:, replicates] if len(self.params) else self.params
        return Minimum(params, self.deviance[replicates], self.converged[replicates])

    def improve(self, replicates: Ints, other: "Minimum") -> None:
        """Take the `other` ends of these replicates where they are lower, or as low and alone converged."""
        gain = np.nan_to_num(self.deviance[replicates], nan=np.inf) - other.deviance
        better = (gain > _LOWER) | ((gain > -SAME_DEVIANCE) & other.converged & ~self.converged[replicates])
        better &= other.converged | (gain > SAME_DEVIANCE)
        chosen = replicates[better]
        self.params[:, chosen], self.deviance[chosen] = other.params[:, better], other.deviance[better]
        self.converged[chosen] = other.converged[better]


@dataclass
class _Search:
    """The replicates that are still being improved."""

    index: Ints
    x: Floats
    f: Floats
    g: Floats
    H: Floats  # approximates the inverse Hessian
    length: Floats  # the share of the next step to try

    def keep(self, kept: Ints) -> None:
        for name, value in vars(self).items():
            setattr(self, name, np.take(value, kept, axis=-1))


def minimize(
    likelihood: Likelihood,
    responses: Responses,
    start: Floats,
    H: Floats | None = None,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """Return the minimum of each replicate's deviance that a descent from `start` reaches.

    `start` is (size, B), or (size, 1) for all. So is the last axis of a first inverse Hessian `H`.
    """
    correlation = likelihood.residual.correlation
    if not (correlation and correlation.has_kinks):
        return _descend(likelihood, responses, start, H, tolerance)
    return _over_kinks(likelihood, responses, start, H, tolerance)


def _evaluate(likelihood: Likelihood, params: Floats, responses: Responses) -> tuple[Floats, Floats]:
    """Return the deviances and their gradients, and count that work."""
    count_step(likelihood, responses)
    return likelihood.value_and_gradient(params, responses)


def count_step(likelihood: Likelihood, responses: Responses) -> None:
    """Charge one evaluation to any budget of work."""
    if work.seconds_left() < np.inf:
        work.charge(cost.of_step(likelihood, len(responses)))


def _over_kinks(
    likelihood: Likelihood, responses: Responses, start: Floats, H: Floats | None, tolerance: float
) -> Minimum:
    """Return the minima of a deviance with kinks.

    A descent stalls at a kink. So that parameter is held there, and freed if either side is downhill.
    """
    correlation, count = likelihood.residual.correlation, len(responses)
    assert correlation is not None
    x = np.repeat(start, count // start.shape[1], axis=1)
    own = slice(-correlation.size, None)
    with np.errstate(all="ignore"):
        if H is None:
            H = _first_inverse_hessian(
                likelihood, responses, start, _evaluate(likelihood, start, responses)[1]
            )
        H = np.repeat(H, count // H.shape[-1], axis=-1)
        end = Minimum(x, np.full(count, np.inf), np.zeros(count, dtype=bool), H=H, first_H=H[..., 0])
        hessians = _inverted(_symmetric(H))
    held, active = np.zeros(x.shape, dtype=bool), np.arange(count)
    held[own] = correlation.nearest_kinks(x[own]) == x[own]
    for _ in range(_MOST_KINKS):
        some, free = responses.take(active), ~held[:, active]
        H = _inverted(hessians[..., active], free)
        found = _descend(
            likelihood, some, x[:, active], H, tolerance, most_steps=_STEPS_BETWEEN_KINKS, free=free
        )
        leaving = _downhill_sides(likelihood, some, found.params, ~free & found.converged)
        kinks = correlation.nearest_kinks(found.params[own])
        near = ~found.converged & (np.abs(kinks - found.params[own]) < _NEAR_KINK)
        found.params[own] = np.where(near, kinks, found.params[own])
        held[:, active] &= leaving == 0
        held[own][:, active] |= near
        x[:, active] = found.params + _OFF_KINK * leaving
        gain = end.deviance[active] - found.deviance
        end.deviance[active], end.converged[active] = found.deviance, found.converged & ~leaving.any(axis=0)
        going = np.isfinite(found.deviance) & (
            (np.abs(gain) > _PROGRESS) | (free == held[:, active]).any(axis=0)
        )
        if not len(active := active[going & ~end.converged[active]]):
            break
    # The others rest against the edge of the valid correlations, where R is singular. That is no maximum.
    end.deviance[~end.converged] = np.inf
    return end


def _downhill_sides(likelihood: Likelihood, responses: Responses, x: Floats, held: Bools) -> Floats:
    """Return, for each `held` parameter, -1 or 1 if the deviance falls on that side of its kink, else 0."""
    sides, some = np.zeros(x.shape), np.flatnonzero(held.any(axis=0))
    if len(some):
        with np.errstate(all="ignore"):
            left, right = (
                _evaluate(likelihood, (x + step * held)[:, some], responses.take(some))[1]
                for step in (-_BESIDE_KINK, _BESIDE_KINK)
            )
        sides[:, some] = ((left > _DOWNHILL) | (right < -_DOWNHILL)) * np.where(left > -right, -1, 1)
    return sides * held


def _first_inverse_hessian(likelihood: Likelihood, responses: Responses, start: Floats, g: Floats) -> Floats:
    if start.shape[1] == len(responses):
        return _inverted(_hessians(likelihood, responses, start, g))
    return mean_inverse_hessian(likelihood, responses, start)[0]


def _descend(
    likelihood: Likelihood,
    responses: Responses,
    start: Floats,
    H: Floats | None,
    tolerance: float,
    *,
    most_steps: int = _MOST_STEPS,
    free: Bools | None = None,
) -> Minimum:
    """Return the ends of one BFGS descent. Only the `free` parameters (size, B) move, if those are given."""
    count, size = len(responses), likelihood.size
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        f, g = _evaluate(likelihood, start, responses)
        x = np.repeat(start, count // start.shape[1], axis=1)
        H = _first_inverse_hessian(likelihood, responses, start, g) if H is None else H
        H = np.repeat(H, count // H.shape[-1], axis=-1)
        last_H = H.copy()
        result = Minimum(x.copy(), f.copy(), np.zeros(count, dtype=bool), H=last_H, first_H=H[..., 0].copy())
        search = _Search(index=np.arange(count), x=x, f=f, g=g, H=H, length=np.ones(count))
        fresh = False  # whether the Hessians were just found from differences
        for steps in range(most_steps):
            step = -applied(search.H, search.g)
            gain = -dot(search.g, step)
            is_last = steps == most_steps - 1
            stuck = (search.length < _SHORTEST_SHARE) | ~np.isfinite(gain + search.f) | is_last
            converged = np.abs(gain) < tolerance
            if fresh:
                stalled = stuck | (steps > _STEPS_BEFORE_ROUNDING)
                converged |= stalled & (np.abs(gain) < _TOLERANCE_AT_ROUNDING)
            done = (converged | stuck) if fresh or is_last else converged
            if done.any():
                finished, kept = search.index[done], np.flatnonzero(~done)
                last_step = np.where(converged & (np.abs(step).max(axis=0) < _LONGEST_LAST_STEP), step, 0)
                result.params[:, finished] = (search.x + last_step)[:, done]
                last_H[..., finished] = search.H[..., done]
                result.deviance[finished], result.converged[finished] = search.f[done], converged[done]
                if not len(kept):
                    break
                search.keep(kept)
                responses, step = responses.take(kept), step[:, kept]
            _try_step(likelihood, responses, search, step, renew=steps < _RENEWED_STEPS)
            cheap = len(search.index) * size * likelihood.cells < _CELLS_FOR_FREE and steps >= 2
            slow = steps >= _SLOW_STEPS + 2 * size and steps % (size + 2) == 0
            fresh = cheap or slow or bool(stuck.any())
            if fresh:
                search.H = _inverted(
                    _hessians(likelihood, responses, search.x, search.g),
                    None if free is None else free[:, search.index],
                )
    return result


def _try_step(
    likelihood: Likelihood, responses: Responses, search: _Search, step: Floats, *, renew: bool
) -> None:
    """Move the replicates whose `step` is accepted and update their H; shorten the others' next step.

    With `renew`, the likelihood's own approximate Hessian replaces H, if it has one.
    """
    step = step * (search.length / np.maximum(1, np.abs(step).max(axis=0) / _LONGEST_STEP))
    x = search.x + step
    if renew:
        count_step(likelihood, responses)
        f, g, hessians = likelihood.derivatives(x, responses)
    else:
        f, g = _evaluate(likelihood, x, responses)
        hessians = None
    slope, new_slope, rise = dot(search.g, step), dot(g, step), f - search.f
    # Near the minimum, rounding hides the fall of the deviance, but not that of its slope.
    accepted = (rise <= _ARMIJO * slope) | ((rise < _HIDDEN_RISE) & (np.abs(new_slope) < -_FLATTER * slope))
    accepted &= np.isfinite(new_slope)

    curvature = new_slope - slope
    convex = accepted & (curvature > -_LEAST_CURVATURE * slope)
    change = np.where(convex, g - search.g, 0)
    scaled = np.where(convex, step / curvature, 0)
    mapped = applied(search.H, change)
    half = scaled * ((np.where(convex, curvature, 0) + dot(change, mapped)) / 2) - mapped
    update = half[:, None] * scaled
    search.H = search.H + update + update.swapaxes(0, 1)
    search.H *= np.where(accepted & ~convex, _GROWTH, 1.0)
    if hessians is not None:
        search.H = np.where(accepted, _inverted(_symmetric(hessians)), search.H)

    parabola = np.nan_to_num(-slope / (2 * (rise - slope)), nan=_BLIND_BACKTRACK)
    search.length = np.where(accepted, 1.0, search.length * np.clip(parabola, *_BACKTRACK))
    search.x = np.where(accepted, x, search.x)
    search.f, search.g = np.where(accepted, f, search.f), np.where(accepted, g, search.g)


def _hessians(likelihood: Likelihood, responses: Responses, x: Floats, g: Floats) -> Floats:
    """Return the Hessians (size, size, B) at x, from differences of the gradient g."""
    size, count = x.shape
    moved = (x[:, None] + _DIFFERENCE * np.eye(size)[..., None]).reshape(size, -1)
    replicates = np.tile(np.arange(count), size)
    parts = chunks(len(replicates), _CELLS_PER_CALL // likelihood.cells)
    gradients = [_evaluate(likelihood, moved[:, part], responses.take(replicates[part]))[1] for part in parts]
    differences = (np.hstack(gradients).reshape(size, size, count) - g[:, None]) / _DIFFERENCE
    return _symmetric(differences)


def is_strict(likelihood: Likelihood, responses: Responses, x: Floats) -> bool:
    """Whether the deviance rises on all sides of x (size, 1), as on a plateau or a saddle it does not."""
    with np.errstate(all="ignore"):
        hessian = _hessians(likelihood, responses, x, _evaluate(likelihood, x, responses)[1])
    return bool(np.linalg.eigvalsh(hessian[..., 0])[0] > _STRICT)


def is_stranded(likelihood: Likelihood, responses: Responses, x: Floats) -> Bools:
    """Whether each stationary x (size, B) has a parameter on a plateau, or at a limit that it should leave.

    The slope by such a parameter does not depend on the others. So all are nudged at once, and then only
    those whose slope did not rise, which takes far fewer evaluations than a Hessian.
    """
    stranded = np.zeros(x.shape[1], dtype=bool)
    active, nudged = np.arange(x.shape[1]), np.ones(x.shape, dtype=bool)
    while len(active):
        with np.errstate(all="ignore"):
            g = _evaluate(likelihood, x[:, active] + _NUDGE * nudged, responses.take(active))[1]
        level = nudged & ~(g > _STRICT * _NUDGE)
        stranded[active] = (level == nudged).all(axis=0)
        going = level.any(axis=0) & ~stranded[active]
        active, nudged = active[going], level[:, going]
    return stranded


def mean_inverse_hessian(likelihood: Likelihood, responses: Responses, x: Floats) -> tuple[Floats, Floats]:
    """Return the inverse of the mean Hessian (size, size, 1), and the mean gradient (size,).

    They are those of the first few replicates at one point `x` (size, 1). The replicates share each
    factorization, so this costs little more than `size` evaluations of one.
    """
    few = responses.take(np.arange(min(_AVERAGED, len(responses))))
    with np.errstate(all="ignore"):
        points = [x, *(x + _DIFFERENCE * np.eye(len(x))[..., None])]
        g, *moved = (_evaluate(likelihood, point, few)[1] for point in points)
        hessians = _symmetric((np.array(moved) - g) / _DIFFERENCE)
        return _inverted(hessians.mean(axis=-1, keepdims=True)), g.mean(axis=1)


def _symmetric(hessians: Floats) -> Floats:
    return np.nan_to_num(hessians + hessians.swapaxes(0, 1), posinf=0, neginf=0) / 2


def _inverted(hessians: Floats, free: Bools | None = None) -> Floats:
    """Return the inverses, with each eigenvalue made positive so that steps lead away from a saddle.

    Parameters that are not `free` (size, B) get rows and columns of zeros.
    """
    if free is not None:
        both = free[:, None] & free
        return _inverted(np.where(both, hessians, np.eye(len(free))[..., None])) * both
    if len(hessians) == 1:
        return 1 / np.maximum(np.abs(hessians), _LEAST_EIGENVALUE)
    values, vectors = np.linalg.eigh(hessians.T)
    values = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
    return np.ascontiguousarray(((vectors / values[:, None]) @ vectors.swapaxes(1, 2)).T)
