"""Phasors that a table gives by their real and imaginary parts."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

from jaxdse._errors import InputError
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.table import Table
from jaxdse.io.tables.units import parse_unit


def join_parts(
    table: Table, real: Column, imaginary: Column, parts: Float[np.ndarray, "2 frames"]
) -> tuple[Column, Complex[np.ndarray, " frames"]]:
    """The phasor in the unit of its real part, and a column that stands for both in messages."""
    unit = real.unit or imaginary.unit
    first, second = parse_unit(unit), parse_unit(imaginary.unit or unit)
    scale = 1.0
    if first and second and first.kind == second.kind:
        scale = second.scale / first.scale
    elif first != second:
        raise InputError(f"{table.path}: {real} and {imaginary} are in units of different kinds.")
    heading = f"{real.heading or real} + j {imaginary.heading or imaginary}"
    return dataclasses.replace(real, heading=heading, unit=unit), parts[0] + 1j * scale * parts[1]
