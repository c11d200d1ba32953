"""From a generator's PMU record to its rotor angle, speed, fluxes, torque and field voltage."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdse._config import require_precision
from jaxdse._errors import InputError, notify
from jaxdse._progress import progress_bar
from jaxdse.estimate.generator.frames import LONG_GAP, SIZES, Frames, frames_of
from jaxdse.estimate.generator.likelihood import KEEP, Likelihood, Setup, Values
from jaxdse.estimate.generator.misfit import misfit
from jaxdse.filters.core.result import Result
from jaxdse.filters.drivers import smoother
from jaxdse.filters.drivers.record import run
from jaxdse.grid.devices.machines import Machine
from jaxdse.io.cases.machine_file import load_machine
from jaxdse.io.records.generator import GeneratorRecord, read_generator_record
from jaxdse.io.tables.mapping import Columns
from jaxdse.numerics.angles import wrap

Series = Float[np.ndarray, " T"]
_LOOK_AHEAD = SIZES[-1] // 4  # frames beyond a window's end that its smoother sees


@dataclasses.dataclass(frozen=True)
class GeneratorEstimate:
    """Estimates for every frame, per unit on the machine's base.

    Attributes:
        time: In seconds, as in the record.
        mean: By quantity: the machine's states, `tm`, `efd`, and the load angle `alpha`. `delta`
            is in radians against the PMU's reference, and `alpha` against the terminal voltage.
        sd: Their standard deviations, if the machine's data are right.
        measured: The record's `v`, `angle`, `p` and `q`, with the voltage bridged across gaps.
        residual: Its `p` and `q`, less what the filter expected from the frames before.
        nis: The normalised innovation squared for each channel read. Its mean should be one.
        noise: The levels that were found, as standard deviations. Drifts are those of one second.
        misfit: Why the model does not fit the record, or None if nothing says so.
        smoothed: Whether each estimate draws on later frames too.
        account: How the record was read and filtered, a line at a time.
    """

    time: Series
    mean: dict[str, Series]
    sd: dict[str, Series]
    measured: dict[str, Series]
    residual: dict[str, Series]
    nis: Series
    noise: dict[str, float]
    misfit: str | None
    smoothed: bool
    account: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """`time`, each quantity with its `_sd`, and `nis`."""
        columns = {"time": self.time}
        for name, mean in self.mean.items():
            columns |= {name: mean, f"{name}_sd": self.sd[name]}
        return pd.DataFrame(columns | {"nis": self.nis})


def estimate_generator(
    record: GeneratorRecord | str | Path,
    machine: Machine | str | Path,
    *,
    smooth: bool = False,
    columns: Columns = None,
    progress: bool = True,
) -> GeneratorEstimate:
    """Run `random_walk` over a record, with the noise levels that make the record likeliest.

    Args:
        record: A CSV or Excel file of terminal voltage and power, or one that has been read.
        machine: Its parameters, or a file for `load_machine`.
        smooth: Estimate each frame from the later ones too.
        columns: Names and units that the file does not make plain.
        progress: Show a progress bar on a terminal or in a notebook.
    """
    machine, frames, account, source = prepare(record, machine, columns)
    likelihood = Likelihood.of(machine, frames)
    values = fitted(likelihood, source, progress)
    estimate = track(likelihood.setup, values, frames, account, source, smooth, progress)
    if estimate.misfit:
        notify(f"{source}: {estimate.misfit}")
    return estimate


def estimable(machine: Machine, place: str | Path) -> Machine:
    machine.check(str(place))
    if math.isinf(machine.H):
        raise InputError(f"{place}: H is infinite. An infinite bus has no states to estimate.")
    return machine


def prepare(
    record: GeneratorRecord | str | Path, machine: Machine | str | Path, columns: Columns
) -> tuple[Machine, Frames, tuple[str, ...], str]:
    """The machine, the frames, the record's account, and its name for messages."""
    require_precision()
    if isinstance(machine, Machine):
        machine = estimable(machine, "The machine")
    else:
        machine = estimable(load_machine(machine), machine)
    source = "The record" if isinstance(record, GeneratorRecord) else str(record)
    if not isinstance(record, GeneratorRecord):
        record = read_generator_record(
            record,
            mva=float(machine.mva),
            kv=float(machine.kv) or None,
            frequency=float(machine.frequency),
            columns=columns,
        )
    return machine, frames_of(record, source), record.account, source


def fitted(likelihood: Likelihood, source: str, progress: bool) -> Values:
    try:
        return likelihood.best_levels(progress)
    except InputError as error:
        raise _diverged(source, "") from error


def _diverged(source: str, when: str) -> InputError:
    return InputError(
        f"{source}: the filter diverged{when}. Check that the record is this machine's, and the "
        "units and signs of its columns."
    )


def _filtered(
    setup: Setup, values: Values, frames: Frames, start: int, stop: int, smooth: bool
) -> Iterator[tuple[Result, int]]:
    """A stretch in windows of one size, each with the number of its rows that count."""
    size, length = frames.size, stop - start
    hop = size - _LOOK_AHEAD if smooth and length > size else size
    windows = math.ceil(max(length - size, 0) / hop) + 1
    whole = frames.window(start, stop, size + (windows - 1) * hop)
    filter, model, prior, y, u = setup.problem(values, whole)
    samples = jax.device_get((y, u))
    for k in range(windows):
        y, u = jax.tree.map(lambda x, k=k: x[k * hop : k * hop + size], samples)
        out = (smoother.smooth if smooth else run)(filter, model, prior, y, u, keep=KEEP)
        is_last = k == windows - 1
        yield jax.device_get(out), length - k * hop if is_last else hop
        if hop < size and not is_last:
            out = run(filter, model, prior, *jax.tree.map(lambda x: x[:hop], (y, u)))
        prior = out.final


def _rows(out: Result, count: int) -> list[np.ndarray]:
    """The mean, its variances, that of delta plus the angle's error, the NIS and the innovation."""
    mean, cov, nis, innovation = (getattr(out, name)[:count] for name in KEEP)
    alpha_var = cov[:, 0, 0] + 2 * cov[:, 0, -3] + cov[:, -3, -3]
    return [mean, np.diagonal(cov, axis1=1, axis2=2).copy(), alpha_var, nis, innovation]


def track(
    setup: Setup,
    values: Values,
    frames: Frames,
    account: tuple[str, ...],
    source: str,
    smooth: bool,
    progress: bool,
) -> GeneratorEstimate:
    """The estimates of the whole record, at these noise levels and parameters."""
    pieces: list[list[np.ndarray]] = []
    with progress_bar("Filtering", len(frames.time), progress) as advance:
        for start, stop in frames.stretches:
            for out, count in _filtered(setup, values, frames, start, stop, smooth):
                if out.status.code:
                    done = sum(len(piece[0]) for piece in pieces)
                    failed = min(done + int(out.status.step), stop - 1)
                    raise _diverged(source, f" at {frames.time[failed]:.3f} s")
                pieces.append(_rows(out, count))
                advance(by=count)
    x, var, alpha_var, nis, innovation = map(np.concatenate, zip(*pieces, strict=True))

    signals, names = frames.signals, (*setup.machine.states, "tm", "efd")
    mean = dict(zip(names, x.T, strict=False))
    sd = dict(zip(names, np.sqrt(np.abs(var)).T, strict=False))
    mean["alpha"] = np.asarray(jax.jit(wrap)(x[:, 0] - signals["angle"] + x[:, -3]))
    sd["alpha"] = np.sqrt(np.abs(alpha_var))
    read = np.isfinite([signals[name] for name in ("p", "q", "speed") if name in signals]).T
    nis = nis / np.where(read.any(axis=1), read.sum(axis=1), np.nan)
    innovation = np.where(read, innovation, np.nan)
    noise = _noise_levels(setup, values)
    return GeneratorEstimate(
        frames.time,
        mean,
        sd,
        {name: signals[name] for name in ("v", "angle", "p", "q")},
        dict(zip("pq", signals["v"] * innovation.T, strict=False)),
        nis,
        noise,
        misfit(frames, nis, values, mean),
        smooth,
        (*account, *_account(setup, frames)),
    )


def _noise_levels(setup: Setup, values: Values) -> dict[str, float]:
    pmu = {name: getattr(setup.noise, name) for name in ("voltage", "angle", "current")}
    levels = {name: values["noise_factor"] * level for name, level in pmu.items()}
    levels |= {} if setup.noise.speed is None else {"speed": setup.noise.speed}
    levels |= dict(zip(("tm_drift", "efd_drift"), setup.drift(values), strict=True))
    levels["flux_drift"] = values["flux_drift"]
    return {name: float(level) for name, level in levels.items()}


def _account(setup: Setup, frames: Frames) -> list[str]:
    steps = f"{setup.steps} step{'s' * (setup.steps > 1)} for each frame"
    lines = [f"Model: a {type(setup.machine).__name__} machine, {steps}."]
    if setup.noise.speed is not None:
        lines.append("The speed column is taken to be the rotor's own, and is used.")
    if bridged := np.count_nonzero(frames.signals["doubt"]):
        lines.append(f"The voltage is bridged across {bridged:,} frames, with wider error bands.")
    if restarts := len(frames.stretches) - 1:
        lines.append(f"Fresh starts, after gaps of more than {LONG_GAP:g} s: {restarts:,}.")
    return lines
