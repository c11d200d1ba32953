"""A generator's PMU record: terminal voltage and power, per unit, on a regular grid."""

import dataclasses
import math
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from jaxdse._errors import InputError
from jaxdse.io.comtrade.phasors import open_phasors
from jaxdse.io.records.per_unit import Scaler, Signal
from jaxdse.io.records.phasor_names import angle_role, forms, rectangular_roles, role_of
from jaxdse.io.records.rectangular import join_parts
from jaxdse.io.records.stations import recognise
from jaxdse.io.tables.frames import find_grid, on_grid
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.mapping import Columns
from jaxdse.io.tables.table import Table

_ROLES = (
    "V, angle, P, Q, I, I_angle, V_real, V_imag, I_real, I_imag, the same for a phase (Va, "
    "Va_angle, Ic_real), speed, frequency, status"
)


@dataclasses.dataclass(frozen=True)
class GeneratorRecord:
    """Terminal quantities on the machine's base, one value a frame, NaN where missing.

    `time` is in seconds: the file's own, or from the first frame if it has calendar times.
    `angle` is the voltage's, in radians, unwrapped. `p` and `q` are three-phase, and positive out
    of the machine. `speed` (the rotor's, per unit) and `frequency` (Hz) are None if the file has
    no such column. `account` says, a line at a time, how the file was read.
    """

    time: Signal
    rate: float
    v: Signal
    angle: Signal
    p: Signal
    q: Signal
    speed: Signal | None
    frequency: Signal | None
    account: tuple[str, ...]


def read_generator_record(
    path: str | Path,
    *,
    mva: float,
    kv: float | None,
    frequency: float | None = None,
    columns: Columns = None,
) -> GeneratorRecord:
    """Read a CSV, Excel or COMTRADE record of a machine rated `mva` and `kv` (line to line).

    `kv` may be None for a record in per unit. The nominal `frequency` is needed only to use a
    speed in Hz or rad/s.
    """
    return read_unit_record(path, mva, kv, frequency, columns, of_plant=False)


def read_unit_record(
    path: str | Path,
    mva: float,
    kv: float | None,
    frequency: float | None,
    columns: Columns,
    of_plant: bool,
) -> GeneratorRecord:
    """A plant's PMU may be beyond a transformer, and may give a frequency and no angle."""
    for name, rating in {"mva": mva, "kv": kv, "frequency": frequency}.items():
        if rating is not None and not 0 < rating < math.inf:
            raise InputError(f"The machine's {name} must be positive, not {rating}.")
    table = Table(path, columns, role_of, _ROLES, open_phasors)
    chosen = _choose(table, of_plant)
    used = list(chosen.values())
    series = table.read(used, table.statuses(used, one_device=True))
    grid = find_grid(series.time)
    if grid is None:
        raise InputError(
            f"{path}: the times do not follow a frame rate. Resample the record to one."
            if len(series.time) > 1
            else f"{path}: the record has only one frame."
        )
    if grid.step > 1:
        raise InputError(
            f"{path}: the frames are {grid.step:.6g} s apart, too far for a generator's dynamics. "
            'If the time is not in seconds, give its unit, as in --columns "time=[ms]".'
        )
    time, values = on_grid(table.path, series, grid, table.notes)
    scaler = Scaler(table, *_in_polar_form(table, chosen, values), mva, kv, of_plant)
    # Historians fill lost frames with zeros, which no fault gives exactly.
    lost = np.all([scaler.values[role] == 0 for role in scaler.magnitudes("V")], axis=0)
    if lost.any():
        for signal in scaler.values.values():
            signal[lost] = np.nan
        table.notes.append(f"Frames with a voltage of exactly 0, taken as missing: {lost.sum():,}.")
    v, angle, order = _voltage(scaler)
    if "P" in chosen:
        p, q = scaler.power("P"), scaler.power("Q")
    else:
        power = v * np.exp(1j * angle) * np.conj(_current(scaler, order))
        p, q = power.real, power.imag
        table.notes.append("P and Q: from the voltage and current phasors.")
    _check_loading(table, np.hypot(p, q), mva)
    speed, hertz = scaler.speed(frequency), scaler.frequency()
    if hertz is None and of_plant and np.isnan(angle).all():
        raise InputError(f"{path}: it has no angle, and no frequency in Hz to take its place.")
    account = table.account(used)
    return GeneratorRecord(time, 1 / grid.step, v, _unwrap(angle), p, q, speed, hertz, account)


def _choose(table: Table, frequency_will_do: bool) -> dict[str, Column]:
    found = recognise(table)
    present = set(found) | set(table.named)

    def phasor(quantity: str) -> list[str]:
        """The roles of the fullest form in which the file has this phasor, the user's first."""
        return max(
            forms(quantity),
            key=lambda form: (
                len(set(form) & set(table.named)) * (present.issuperset(form) or len(form) == 2),
                present.issuperset(form),
                present.issuperset(form) and "angle" in form[1],
                len(present.intersection(form)),
            ),
        )

    current = phasor("I")
    powers = present.issuperset("PQ") and not set(current) & set(table.named)
    use_current = not powers and (present.issuperset(current) or not present & {"P", "Q"})
    roles = phasor("V") + (current if use_current and present & set(current) else ["P", "Q"])
    has_no_angle = roles == ["V", "angle", "P", "Q"] and "angle" not in present
    if frequency_will_do and has_no_angle and (found["frequency"] or "frequency" in table.named):
        roles[1] = "frequency"
    chosen = {}
    for role in roles:
        if (column := table.choose(role, found.get(role, []))) is None:
            needs = "A record needs V and angle, with P and Q or with I and I_angle"
            raise InputError(f"{table.lacking(role, role)} {needs}.")
        chosen[role] = column
    for role in ("speed", "frequency"):
        if column := table.choose(role, found[role] if len(found[role]) == 1 else []):
            chosen[role] = column
    return chosen


def _in_polar_form(
    table: Table, chosen: dict[str, Column], values: Float[np.ndarray, "frames columns"]
) -> tuple[dict[str, Column], dict[str, Signal]]:
    """The columns and values by role, with a magnitude and an angle for each pair of parts."""
    columns, signals = dict(chosen), dict(zip(chosen, values.T, strict=True))
    for role in [role.removesuffix("_real") for role in chosen if role.endswith("_real")]:
        real, imaginary = (columns.pop(part) for part in rectangular_roles(role))
        parts = np.array([signals.pop(part) for part in rectangular_roles(role)])
        if unit := table.units.get(role):
            real, imaginary = (dataclasses.replace(c, unit=unit) for c in (real, imaginary))
        columns[role], phasor = join_parts(table, real, imaginary, parts)
        columns[angle_role(role)] = dataclasses.replace(columns[role], unit="rad")
        signals[role], signals[angle_role(role)] = np.abs(phasor), np.angle(phasor)
    return columns, signals


def _positive_sequence(
    phasors: Complex[np.ndarray, "3 frames"], order: int
) -> Complex[np.ndarray, " frames"]:
    """(A + a B + a² C) / 3 with a = exp(2πj/3), or with B and C exchanged if `order` is -1."""
    return np.exp(2j * np.pi / 3 * order * np.arange(3)) @ phasors / 3


def _voltage(scaler: Scaler) -> tuple[Signal, Signal, int]:
    """The magnitude and angle of the positive-sequence voltage, and the phase order."""
    roles = scaler.magnitudes("V")
    if angle_role(roles[0]) not in scaler.columns:
        v = scaler.voltage(roles[0])
        return v, np.full_like(v, np.nan), 1
    polar = [(scaler.voltage(role), scaler.angle(angle_role(role))) for role in roles]
    if len(roles) == 1:
        if roles == ["Va"]:
            scaler.table.notes.append("Only phase a is used: the phases are taken as balanced.")
        return *polar[0], 1
    phasors = np.array([v * np.exp(1j * angle) for v, angle in polar])
    order = max((1, -1), key=lambda order: np.nansum(np.abs(_positive_sequence(phasors, order))))
    turned = " The phase order is reversed, so b and c were exchanged." * (order < 0)
    scaler.table.notes.append(f"The three phases are reduced to their positive sequence.{turned}")
    voltage = _positive_sequence(phasors, order)
    return np.abs(voltage), np.angle(voltage), order


def _current(scaler: Scaler, order: int) -> Complex[np.ndarray, " frames"]:
    phasors = [
        scaler.current(role) * np.exp(1j * scaler.angle(angle_role(role)))
        for role in scaler.magnitudes("I")
    ]
    return phasors[0] if len(phasors) == 1 else _positive_sequence(np.array(phasors), order)


def _check_loading(table: Table, apparent: Signal, mva: float) -> None:
    if np.isnan(apparent).all():
        raise InputError(f"{table.path}: no frame has all of the measurements.")
    if (loading := np.nanmedian(apparent)) > 2:
        raise InputError(
            f"{table.path}: the power is typically {loading:.3g} times the machine's {mva:g} MVA. "
            "Check the rating and the columns' units. Per unit means on the machine's base."
        )


def _unwrap(angle: Signal) -> Signal:
    """Unwrapped, with the whole turns inside a gap taken from the drift on both sides of it."""
    known = np.flatnonzero(~np.isnan(angle))
    spans, turn = np.diff(known), 2 * np.pi
    steps = np.diff(np.unwrap(angle[known]))
    for gap in np.flatnonzero(spans > 1):
        near = slice(max(gap - 30, 0), gap + 31)
        if len(drift := steps[near][spans[near] == 1]) >= 10:
            steps[gap] += turn * np.rint((np.median(drift) * spans[gap] - steps[gap]) / turn)
    turns = np.rint((steps - np.diff(angle[known])) / turn)
    unwrapped = angle.copy()
    unwrapped[known[1:]] += turn * np.cumsum(turns)
    return unwrapped
