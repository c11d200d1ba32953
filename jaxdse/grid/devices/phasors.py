"""Phasors in real arithmetic, which filters differentiate and unroll more cheaply than complex."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdse.grid.devices.parameters import Real, magnitude


class Phasor(NamedTuple):
    real: Real
    imag: Real

    @classmethod
    def of(cls, number: Any) -> "Phasor":
        return cls(number.real, number.imag)

    @classmethod
    def polar(cls, size: Any, angle: Real) -> "Phasor":
        return cls(size * jnp.cos(angle), size * jnp.sin(angle))

    @property
    def size(self) -> Real:
        return magnitude(self.real, self.imag)

    @property
    def angle(self) -> Real:
        """With a finite gradient at zero."""
        return jnp.arctan2(self.imag, self.real + 1e-15)

    @property
    def conjugate(self) -> "Phasor":
        return Phasor(self.real, -self.imag)

    def plus(self, other: "Phasor") -> "Phasor":
        return Phasor(self.real + other.real, self.imag + other.imag)

    def scaled(self, factor: Any) -> "Phasor":
        return Phasor(factor * self.real, factor * self.imag)

    def times(self, other: "Phasor") -> "Phasor":
        real = self.real * other.real - self.imag * other.imag
        return Phasor(real, self.real * other.imag + self.imag * other.real)
