"""Structures for the covariance G of one random term's effects, as G = ΛΛ' so that G may be singular.

The engine scales the term's columns so that a variance of 1 in G is as large as the error of a level's mean.
"""

from abc import ABC, abstractmethod

import numpy as np

from lmmresid._arrays import Floats
from lmmresid._stacks import dot, mapped
from lmmresid.covariance.transforms import bounded, bounded_slope, pulled_back, unbounded

ZERO_SD = 1e-3  # a smaller standard deviation is taken as zero; the likelihood cannot tell them apart
_CLEAR_OF_ZERO = 0.6


class RandomStructure(ABC):
    """`limit` caps the logarithm of a standard deviation, roughly."""

    size: int

    def __init__(self, effects: int, limit: float) -> None:
        self.effects, self.limit = effects, limit

    def column_scaling(self, Z: Floats) -> Floats:
        """An upper triangle U such that Z U⁻¹ is well scaled and has the same structure as Z."""
        return np.asarray(np.eye(self.effects) * np.linalg.norm(Z) / np.sqrt(self.effects))

    @abstractmethod
    def factor(self, params: Floats) -> Floats:
        """(size, B) -> Λ (k, k, B)."""

    def gradient(self, params: Floats, by_factor: Floats) -> Floats:
        """From the derivative by Λ to the derivative by the parameters."""
        return pulled_back(self.factor, params, by_factor)

    @abstractmethod
    def start(self, spread: float) -> Floats:
        """Parameters of effects with about this standard deviation."""

    @abstractmethod
    def off_boundary(self, params: Floats) -> Floats:
        """Nearby parameters with no zero variance: the gradient vanishes there, so no search could leave."""

    @abstractmethod
    def snapped(self, params: Floats) -> Floats:
        """The parameters with negligible variances made exactly zero."""

    @abstractmethod
    def rays(self) -> Floats:
        """Matrices (count, k, k) that span the directions in which G can grow."""

    def steepest_descent(self, by_G: Floats) -> Floats:
        """The most negative slope of the deviance as G grows. It is not negative at an optimum."""
        rays = self.rays()
        slopes: Floats = mapped(rays.reshape(len(rays), -1), by_G.reshape(rays[0].size, -1)).min(axis=0)
        return slopes

    def _sd(self, params: Floats) -> Floats:
        # The likelihood is close to quadratic in log(1 + variance), and so in asinh(sd).
        return np.sinh(bounded(params, self.limit))


class _Linear(RandomStructure):
    """Λ is a combination of fixed matrices."""

    def __init__(self, effects: int, limit: float) -> None:
        super().__init__(effects, limit)
        self.basis = self._basis()
        self.size = len(self.basis)
        self._flat = self.basis.reshape(self.size, -1)

    @abstractmethod
    def _basis(self) -> Floats:
        """Mutually orthogonal matrices (size, k, k)."""

    def factor(self, params: Floats) -> Floats:
        return (self._flat.T @ self._sd(params)).reshape(self.effects, self.effects, -1)

    def gradient(self, params: Floats, by_factor: Floats) -> Floats:
        slope = np.cosh(bounded(params, self.limit)) * bounded_slope(params, self.limit)
        result: Floats = slope * (self._flat @ by_factor.reshape(self.effects**2, -1))
        return result

    def start(self, spread: float) -> Floats:
        return self._params_of(spread * np.eye(self.effects))

    def off_boundary(self, params: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self.factor(params[:, None])[..., 0])
        return self._params_of((vectors * np.maximum(np.abs(values), _CLEAR_OF_ZERO)) @ vectors.T)

    def snapped(self, params: Floats) -> Floats:
        return np.where(np.abs(self._sd(params)) < ZERO_SD, 0.0, params)

    def rays(self) -> Floats:
        return self.basis

    def _params_of(self, factor: Floats) -> Floats:
        return unbounded(
            np.arcsinh(self._flat @ factor.ravel() / dot(self._flat.T, self._flat.T)), self.limit
        )


class Unstructured(_Linear):
    """Any covariance. Λ is its symmetric root, which unlike a Cholesky factor is unique at any rank."""

    def _basis(self) -> Floats:
        rows, columns = np.tril_indices(self.effects)
        basis = np.zeros((len(rows), self.effects, self.effects))
        basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
        return basis

    def column_scaling(self, Z: Floats) -> Floats:
        triangle = np.linalg.qr(Z, mode="r")
        return np.asarray(triangle * np.sign(np.diag(triangle))[:, None])

    def snapped(self, params: Floats) -> Floats:
        return np.where(super().snapped(params).any(axis=0), params, 0.0)

    def steepest_descent(self, by_G: Floats) -> Floats:
        return by_G[0, 0] if self.effects == 1 else np.linalg.eigvalsh(by_G.T)[:, 0].astype(float)


class Diagonal(_Linear):
    def _basis(self) -> Floats:
        return np.eye(self.effects)[:, :, None] * np.eye(self.effects)

    def column_scaling(self, Z: Floats) -> Floats:
        return np.diag(np.linalg.norm(Z, axis=0))


class Independent(_Linear):
    def _basis(self) -> Floats:
        return np.eye(self.effects)[None]


class CompoundSymmetry(_Linear):
    def _basis(self) -> Floats:
        mean = np.full((self.effects, self.effects), 1 / self.effects)
        return np.stack([mean, np.eye(self.effects) - mean])


class Autoregressive(RandomStructure):
    """The parameters are the standard deviation's, and the angle whose sine is the correlation."""

    size = 2

    def factor(self, params: Floats) -> Floats:
        factor = np.zeros((self.effects, self.effects, params.shape[1]), dtype=params.dtype)
        factor[0, 0] = self._sd(params[0])
        for row in range(1, self.effects):
            factor[row] = factor[row - 1] * np.sin(params[1])
            factor[row, row] = factor[0, 0] * np.cos(params[1])
        return factor

    def start(self, spread: float) -> Floats:
        # Each spread starts from another correlation, since both signs can hold a maximum.
        return np.array([np.arcsinh(spread), np.log(spread / 2) / 2])

    def off_boundary(self, params: Floats) -> Floats:
        sd = max(abs(float(self._sd(params[:1])[0])), _CLEAR_OF_ZERO)
        correlation = np.clip(np.sin(params[1]), -0.95, 0.95)
        return np.array([unbounded(np.arcsinh(sd), self.limit), np.arcsin(correlation)])

    def snapped(self, params: Floats) -> Floats:
        return np.where(np.abs(self._sd(params[0])) < ZERO_SD, 0.0, params)

    def rays(self) -> Floats:
        lags = np.abs(np.subtract.outer(np.arange(self.effects), np.arange(self.effects)))
        return np.linspace(-1, 1, 21)[:, None, None] ** lags


RANDOM_STRUCTURES: dict[str, type[RandomStructure]] = {
    "us": Unstructured,
    "diag": Diagonal,
    "iid": Independent,
    "cs": CompoundSymmetry,
    "ar1": Autoregressive,
}


def random_structure(kind: str, effects: int, limit: float) -> RandomStructure:
    return RANDOM_STRUCTURES[kind if effects > 1 else "us"](effects, limit)
