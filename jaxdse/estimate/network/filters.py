"""The filters that a network's record can be given to, and fitting the default one to it."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Float

from jaxdse.estimate.network.screening import SPREAD
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.drivers.record import run
from jaxdse.filters.forecasting.ahekf import ahekf, ahekf_repaired, hekf, holt_ekf, wls
from jaxdse.filters.forecasting.innovation_gate import InnovationGate
from jaxdse.filters.plain.iterated import Iterated
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.power_flow import OperatingPoint
from jaxdse.models.network_drift import (
    ACTIVE,
    INTERVAL,
    OTHER,
    REACTIVE,
    sensitivity_ekf,
)
from jaxdse.tuning import losses
from jaxdse.tuning.leaves import with_values

DEFAULT = "sensitivity-ekf"
OTHERS: dict[str, Callable[[], Filter]] = {
    "wls": wls,
    "ekf": holt_ekf,
    "hekf": hekf,
    "ahekf": ahekf,
    "ahekf-repaired": ahekf_repaired,
}
_DRIFTS = {"active_drift": ACTIVE, "reactive_drift": REACTIVE, "other_drift": OTHER}
_LEAST_SCANS = 10


def filtered(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    time: Float[np.ndarray, " T"],
    y: Float[np.ndarray, "T m"],
) -> Result:
    u = {"dt": np.diff(time, prepend=time[0])}
    keep = ("mean", "var", "nis", "step_loglik", "diagnostics")
    return jax.device_get(run(filter, model, prior, y, u, keep=keep))


def fitted_default(
    case: Case,
    point: OperatingPoint,
    model: Model,
    prior: Gaussian,
    time: Float[np.ndarray, " T"],
    y: Float[np.ndarray, "T m"],
) -> tuple[Filter, str]:
    """`sensitivity_ekf` with the drift under which these scans are likeliest, and a line on it."""
    # A plain random walk suits any step, and a wide gate with a second pass suits any jump.
    walk = sensitivity_ekf(case, holt_alpha=1.0, holt_beta=0.0, point=point)
    walk = dataclasses.replace(walk, update=InnovationGate(SPREAD, Iterated(2)))

    def drifts(decades: np.ndarray) -> dict[str, float]:
        return {name: x * 10**d for (name, x), d in zip(_DRIFTS.items(), decades, strict=True)}

    def loss(decades: np.ndarray) -> float:
        # Under Student's t, a few jumps do not pass for a fast drift.
        out = filtered(with_values(walk, drifts(decades)), model, prior, time, y)
        return float(np.nan_to_num(jax.jit(losses.student_t)(out, y), nan=np.inf))

    best, how = np.zeros(3), "the defaults"
    if (scans := np.sum(~np.isnan(y).all(axis=1))) >= _LEAST_SCANS:
        options = {"maxfev": 40, "xatol": 0.2, "fatol": 0.02, "initial_simplex": np.tri(4, 3, -1)}
        bounds = [(-4, 6), (-3, 6), (-2, 6)]
        found = scipy.optimize.minimize(
            loss, best, method="Nelder-Mead", bounds=bounds, options=options
        )
        best, how = found.x, f"fitted to {scans} scans"
    p, q, other = np.sqrt(list(drifts(best).values()))
    return with_values(walk, drifts(best)), (
        f"Drift at each bus in {INTERVAL:g} s ({how}): {p * case.mva:.2g} MW, "
        f"{q * case.mva:.2g} Mvar, and {other:.1g} pu or rad besides."
    )
