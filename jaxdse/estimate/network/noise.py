"""The noise of a network's meters: as its user gives it, or as the record shows it."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxdse._errors import InputError, listed, notify
from jaxdse.estimate.network.screening import screen, with_noise_levels
from jaxdse.filters.core.model import Model
from jaxdse.io.records.network import Meter, NetworkRecord, parse_meter

DEFAULT_NOISE = {"V": 0.004, "P": 0.01, "Q": 0.01}  # pu
LEAST_NOISE = 1e-4  # pu
_LEAST_REDUNDANCY = 0.02  # of a reading whose residual says something of its noise
_MAD_TO_SD = 1.4826

NoiseLevels = str | Sequence[str] | Mapping[str, float | str] | None


def given_noise(noise: NoiseLevels, meters: Sequence[Meter], mva: float) -> Float[np.ndarray, " m"]:
    """Each meter's deviation in pu, or NaN, from entries such as V=0.002, P=1MW and P_4_5=0.05."""
    if isinstance(noise, Mapping):
        entries = [f"{name}={value}" for name, value in noise.items()]
    else:
        texts = [noise] if isinstance(noise, str) else noise or []
        entries = [entry for text in texts for entry in text.split(",") if entry.strip()]
    levels: dict[str | Meter, float] = {}
    for entry in entries:
        name, _, text = (part.strip().upper() for part in entry.partition("="))
        target = name if name in DEFAULT_NOISE else parse_meter(name)
        if target is None or (isinstance(target, Meter) and target not in meters):
            raise InputError(
                f"--noise {entry!r}: name V, P, Q or one of the record's meters, as in V=0.002."
            )
        match = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?) *(?:PU|(MW|MVAR))?", text)
        if not match or (match[2] and name[0] == "V"):
            raise InputError(f"--noise {entry!r}: give a deviation in pu, or for a power in MW.")
        levels[target] = float(match[1]) / (mva if match[2] else 1)
        if not 1e-6 <= levels[target] <= 100:
            raise InputError(f"--noise {entry!r}: a deviation must be from 1e-06 to 100 pu.")
    return np.array([levels.get(meter, levels.get(meter.kind, np.nan)) for meter in meters])


def fit_noise(
    model: Model,
    guess: Float[Array, " n"],
    y: Float[np.ndarray, "T m"],
    start: Float[np.ndarray, " m"],
    groups: list[Bool[np.ndarray, " m"]],
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The deviations that make the normalised residuals as large as they should be.

    Medians keep gross errors out of it. The meters of a group share a level, unless one scatters
    clearly more. Meters in no group, and groups with too few residuals, stay at `start`.

    Returns:
        Each meter's deviation, and that of its group.
    """
    noise, shared = start.copy(), start.copy()
    for _ in range(5 if groups else 0):
        found, before = screen(with_noise_levels(model, noise), guess, y), noise.copy()
        useful = ~np.isnan(y) & (found.redundancy > _LEAST_REDUNDANCY)
        errors = pd.DataFrame(np.where(useful, found.residual * noise, np.nan))
        # About the meter's own median, so that a biased meter stays suspect.
        scatter = _MAD_TO_SD * (errors - errors.median()).abs().median().to_numpy()
        counts = useful.sum(axis=0)
        for group in groups:
            if counts[group].sum() >= 50:
                typical = _MAD_TO_SD * np.nanmedian(np.abs(errors.to_numpy()[:, group]))
                shared[group] = max(typical, LEAST_NOISE)
                limit = shared * (1.2 + 5 / np.sqrt(np.maximum(counts, 1)))
                noise[group] = np.where((counts >= 20) & (scatter > limit), scatter, shared)[group]
        if np.allclose(noise, before, rtol=0.05, atol=0):
            break
    return noise, shared


def noise_levels(
    record: NetworkRecord, model: Model, guess: Float[Array, " n"], y: np.ndarray, given: np.ndarray
) -> tuple[Float[np.ndarray, " m"], list[str]]:
    """Each meter's deviation, as `given` or else fitted to the scans y, and lines that say so."""
    kinds, free = np.array([meter.kind for meter in record.meters]), np.isnan(given)
    start = np.where(free, [DEFAULT_NOISE[kind] for kind in kinds], given)
    groups = {kind: group for kind in "VPQ" if (group := free & (kinds == kind)).any()}
    levels, shared = fit_noise(model, guess, y, start, list(groups.values()))
    parts = []
    for kind, group in groups.items():
        level, usual = shared[group][0], DEFAULT_NOISE[kind]
        parts.append(f"{kind} {level:.2g} pu ({'the default' if level == usual else 'fitted'})")
        doubt = (
            f"{record.path}: the {kind} readings miss any state of the network by {level:.2g} pu. "
            "Check the units and the signs, and that the case has the record's topology."
        )
        if level > 50 * usual:
            raise InputError(doubt)
        if level > 10 * usual:
            notify(doubt)
    if not free.all():
        parts.append(f"as given for {np.sum(~free)} of {len(free)} meters")
    lines = [f"Noise: {', '.join(parts)}."]
    if noisy := [
        f"{record.meters[k]} ({levels[k]:.2g} pu)" for k in np.flatnonzero(levels > shared)
    ]:
        lines.append(f"Noisier than the rest, and trusted less: {listed(noisy)}.")
    return levels, lines
