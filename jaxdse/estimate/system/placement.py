"""Where further PMUs would most reduce the error of the machines' angles."""

from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxdse._config import require_precision
from jaxdse._errors import InputError
from jaxdse.estimate.system.problem import sized_area
from jaxdse.estimate.system.snapshot import Survey, nominal
from jaxdse.estimate.system.uncertainty import Given, uncertainty_of
from jaxdse.estimate.system.visibility import unseen
from jaxdse.grid.dynamics.area import Snapshot, at_rest
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.pmus import SMALL_PHASOR, pmu_channels, readings_matrix
from jaxdse.io.cases.loading import load_case

Root = Float[np.ndarray, "size size"]
_NOISE = 3e-4  # 0.1 % of a phasor, averaged over ten frames


def _angle_slopes(area: Area, point: Snapshot) -> Float[np.ndarray, "machines size"]:
    z, unravel = ravel_pytree(point)

    def angles(z: Array) -> Array:
        return at_rest(area, area.is_loaded, unravel(z)).devices[: len(area.case.machines)]

    return np.asarray(jax.jit(jax.jacfwd(angles))(z))


def _informed(root: Root, rows: Float[np.ndarray, "k size"], of: np.ndarray) -> np.ndarray:
    """`of` times a root of the covariance, once these whitened readings are known."""
    _, strengths, directions = np.linalg.svd(rows @ root, full_matrices=False)
    return of - (of @ directions.T * (1 - (1 + strengths**2) ** -0.5)) @ directions


def place_pmus(
    system: str | Path | Case,
    count: int = 5,
    *,
    existing: Iterable[int] = (),
    buses: Iterable[int] | None = None,
    uncertainty: Given = None,
) -> pd.DataFrame:
    """Choose PMUs one at a time, each where it most reduces the predicted error of rotor angles.

    A PMU reads its bus's voltage and the current in each branch there. The prediction is for the
    case's operating point, at rest.

    Args:
        system: As for `estimate_system`, and so are `buses` and `uncertainty`.
        count: How many to add.
        existing: The buses that have one already.

    Returns:
        A row for each: its `bus`, the RMS `error [mrad]` that is then predicted, its `gain [mrad]`,
        and the units that stay `unseen`. If there are PMUs already, a first row gives their error.
    """
    require_precision()
    doubts = uncertainty_of(uncertainty)
    area = sized_area(load_case(system), buses, doubts)
    placed = list(dict.fromkeys(existing))
    if outside := set(placed) - set(area.numbers):
        raise InputError(f"There is no bus {min(outside)} in the area, for a PMU to be at.")
    if not 0 < count <= len(area.v) - len(placed):
        raise InputError(
            f"The count is {count}, and {len(area.v) - len(placed)} buses have no PMU."
        )

    channels, point = pmu_channels(area.case, area.numbers.tolist()), nominal(area, doubts)
    sizes = np.maximum(np.abs(readings_matrix(area.case, channels) @ area.voltage), SMALL_PHASOR)
    survey = Survey(area, channels)
    rows = survey.linearised(point)[1] * survey.weights(doubts, _NOISE * sizes)[:, None]
    known, readings = np.split(rows, [-2 * len(channels)])
    owners = np.tile([channel.bus for channel in channels], 2)
    root = scipy.linalg.solve_triangular(np.linalg.qr(known, "r"), np.eye(known.shape[1]))
    slopes = _angle_slopes(area, point)

    def error(spread: np.ndarray) -> float:
        return 1e3 * float(np.sqrt(np.sum(spread**2) / len(slopes)))

    def row(bus: int | str, before: float) -> tuple:
        hidden = " ".join(unseen(area, pmu_channels(area.case, placed)))
        return bus, error(slopes @ root), before - error(slopes @ root), hidden

    table = []
    if placed:
        root = _informed(root, readings[np.isin(owners, placed)], root)
        table.append(row("existing", np.nan))
    for _ in range(count):
        spread, free = slopes @ root, [bus for bus in area.numbers.tolist() if bus not in placed]
        best = min(free, key=lambda bus: error(_informed(root, readings[owners == bus], spread)))
        before = error(spread) if placed else np.nan  # with no PMU, nothing ties angles to a clock
        root = _informed(root, readings[owners == best], root)
        placed.append(best)
        table.append(row(best, before))
    return pd.DataFrame(table, columns=["bus", "error [mrad]", "gain [mrad]", "unseen"])
