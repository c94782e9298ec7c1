"""The smooth convex functions φ of one number that a choice can be solved for, on arrays."""

from abc import ABC, abstractmethod

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.separable import EXP, NEG_ENTROPY, NEG_LOG, POWER, SQUARE, Part

# Close enough to a pole to count as on it, and far enough that products stay finite.
_TINY, _HUGE = 1e-100, 1e120


class Curve(ABC):
    """One such function. Callers ignore floating-point warnings."""

    @abstractmethod
    def value(self, u: Array) -> Array:
        """Return φ(u)."""

    @abstractmethod
    def slope(self, u: Array) -> Array:
        """Return φ'(u)."""

    @abstractmethod
    def curvature(self, u: Array) -> Array:
        """Return φ''(u)."""

    @abstractmethod
    def where_slope_is(self, s: Array) -> Array:
        """Return the u at which φ'(u) = s. It is infinite if φ' stays on one side."""

    def tangent(self, u: Array) -> tuple[Array, Array]:
        """Return the slope and intercept of a line that touches φ at u, and is nowhere above it."""
        value, slope = self.value(u), self.slope(u)
        is_capped = np.maximum(np.abs(value), np.abs(slope)) >= _HUGE
        return slope, np.where(is_capped, -np.inf, value - slope * u - 1e-15 * np.abs(slope * u))


class _Power(Curve):
    """``|u|**p`` for p > 1, ``-u**p`` for 0 < p < 1, ``u**p`` for p < 0, and ``-log u`` for 0."""

    def __init__(self, p: float) -> None:
        self._p, self._factor = p, abs(p) or 1.0

    def _size(self, u: Array) -> Array:
        return np.maximum(np.abs(u) if self._p > 1 else u, _TINY)

    def value(self, u: Array) -> Array:
        if self._p == 0:
            return -np.log(self._size(u))
        return np.minimum(self._size(u) ** self._p, _HUGE) * (-1.0 if 0 < self._p < 1 else 1.0)

    def slope(self, u: Array) -> Array:
        size = np.minimum(self._factor * _power(self._size(u), self._p - 1), _HUGE)
        return np.asarray(np.copysign(size, u) if self._p > 1 else -size)

    def curvature(self, u: Array) -> Array:
        size = self._factor * abs(self._p - 1) * _power(self._size(u), self._p - 2)
        return np.asarray(np.clip(size, 1 / _HUGE, _HUGE))

    def where_slope_is(self, s: Array) -> Array:
        size = _power(np.abs(s / self._factor), 1 / (self._p - 1))
        return np.asarray(np.copysign(size, s) if self._p > 1 else np.where(s < 0, size, np.inf))


def _power(base: Array, p: float) -> Array:
    """NumPy is quick only for a few exponents, and the usual utilities need their neighbours."""
    if p in (-0.5, -2.0):
        return 1 / base**-p
    return 1 / (base * np.sqrt(base)) if p == -1.5 else base**p


class _Entropy(Curve):
    """``u log u``."""

    def value(self, u: Array) -> Array:
        return np.asarray(u * np.log(np.maximum(u, _TINY)))

    def slope(self, u: Array) -> Array:
        return np.log(np.maximum(u, _TINY)) + 1

    def curvature(self, u: Array) -> Array:
        return 1 / np.maximum(u, _TINY)

    def where_slope_is(self, s: Array) -> Array:
        return np.asarray(np.exp(np.clip(s - 1, -300, 300)))


class _Exponential(Curve):
    def value(self, u: Array) -> Array:
        return np.asarray(np.exp(np.clip(u, -270, 270)))

    slope = curvature = value

    def where_slope_is(self, s: Array) -> Array:
        return np.log(np.maximum(s, 0.0))


def curve_of(part: Part) -> Curve | None:
    """Return the φ of a part, if it is one of these."""
    powers = {SQUARE: _Power(2), POWER: _Power(part.p), NEG_LOG: _Power(0)}
    curves = {**powers, NEG_ENTROPY: _Entropy(), EXP: _Exponential()}
    return None if part.kind is None else curves.get(part.kind)
