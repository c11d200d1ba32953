"""A record of a network's meters with the voltages behind it, to try an estimator on."""

import jax
import numpy as np
import pandas as pd

from jaxdse._errors import InputError
from jaxdse.grid.network.case import Case
from jaxdse.models.network import Network
from jaxdse.studies.forecast import INTERVAL, NOISE, SCANS
from jaxdse.studies.forecast.curves import Synthetic
from jaxdse.studies.forecast.operation import operation, solved
from jaxdse.studies.forecast.placement import place_meters

_MAX_VOLTAGES = 2_000_000  # scans times buses


def sample_record(
    case: Case, scans: int = SCANS, interval: float = INTERVAL, noise: float = NOISE, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forecast study's normal case: a record that `estimate_network` reads, and the truth.

    Args:
        case: The network.
        scans: How many power flows.
        interval: The seconds between them. It does not change the curves.
        noise: The deviation of every reading, in pu.
        seed: Of the curves and the noise.
    """
    if not 1 <= scans <= (most := _MAX_VOLTAGES // len(case.buses)):
        raise InputError(f"A record of {case.name} can have 1 to {most:,} scans, not {scans:,}.")
    points, meters = solved(case, operation(case, Synthetic(), scans), seed), place_meters(case)
    network = Network.of(case, meters)
    readings = jax.jit(jax.vmap(lambda theta, v: network(network.state(theta, v))))
    y = np.asarray(readings(points.theta, points.v))
    y = y + noise * np.random.default_rng(seed).standard_normal(y.shape)

    time, units = interval * np.arange(scans), {"V": "pu", "P": "MW", "Q": "Mvar"}
    record = {
        f"{meter} [{units[meter.kind]}]": values * (1 if meter.kind == "V" else case.mva)
        for meter, values in zip(meters, y.T, strict=True)
    }
    truth = {
        f"{quantity}_{bus.number}": getattr(points, quantity)[:, k]
        for quantity in ("theta", "v")
        for k, bus in enumerate(case.buses)
    }
    return pd.DataFrame({"time [s]": time} | record), pd.DataFrame({"time": time} | truth)
