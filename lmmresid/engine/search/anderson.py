"""Anderson's acceleration of a fixed-point iteration, for each replicate of a batch."""

import numpy as np

from lmmresid.core.array_types import Floats, Ints
from lmmresid.core.stacks import dot

_REMEMBERED = 8  # earlier steps; five did nearly as well
_RIDGE = 1e-10  # for steps that point the same way


class Anderson:
    """The last steps of an iteration, from which it guesses where they would vanish."""

    def __init__(self, units: Floats) -> None:
        """`units` (size, B) make the entries of a step comparable."""
        self._units = units
        self._ends: list[Floats] = []
        self._moves: list[Floats] = []

    def following(self, x: Floats, move: Floats) -> Floats:
        """Return the next point (size, B), given the plain iteration's `move` from x."""
        end, move = x + move, move / self._units
        ends, bends = self._ends, [move - earlier for earlier in self._moves]
        self._ends, self._moves = [*ends, end][-_REMEMBERED:], [*self._moves, move][-_REMEMBERED:]
        if not ends:
            return end
        # The shares are those of a regression of the move on how it differs from the earlier ones.
        stack = np.array(bends).transpose(2, 0, 1)
        lengths = np.sqrt([dot(bend, bend) for bend in bends]).T + np.finfo(float).tiny
        stack = np.nan_to_num(stack / lengths[..., None])
        gram = stack @ stack.mT + _RIDGE * np.eye(len(bends))
        shares = np.linalg.solve(gram, stack @ move.T[..., None])[..., 0] / lengths
        return np.asarray(end - sum(share * (end - one) for share, one in zip(shares.T, ends, strict=True)))

    def keep(self, replicates: Ints) -> None:
        """Forget all but these replicates."""
        self._units = self._units[:, replicates]
        self._ends = [one[:, replicates] for one in self._ends]
        self._moves = [one[:, replicates] for one in self._moves]
