"""From a record of a network's meters to the voltage at every bus."""

import dataclasses
from pathlib import Path
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxdse._config import require_precision
from jaxdse._errors import InputError, listed, unknown
from jaxdse.estimate.network import checks, filters, screening
from jaxdse.estimate.network.noise import NoiseLevels, given_noise, noise_levels
from jaxdse.filters.core.recursion import Filter
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.power_flow import OperatingPoint, PowerFlow, search
from jaxdse.io.cases.loading import load_case
from jaxdse.io.records.network import Meter, NetworkRecord, read_network_record
from jaxdse.io.tables.mapping import Columns
from jaxdse.models.network import Network, network_model
from jaxdse.models.network_meters import references

Track = Float[np.ndarray, "scans buses"]


@dataclasses.dataclass(frozen=True)
class NetworkEstimate:
    """The voltage at every bus and scan, with standard deviations.

    Attributes:
        time: The record's, in seconds.
        buses: Their numbers, in the order of the columns.
        theta: In radians. Each island's slack bus keeps the case's angle, with no deviation.
        v: In per unit.
        suspects: A row for each reading that was left out: `time`, `meter`, `reading`, `expected`,
            `unit`, and their difference in `deviations`.
        noise: The deviation that each meter was taken to have, in per unit.
        account: A line at a time: how the record was read, and what was assumed and found.
    """

    time: Float[np.ndarray, " scans"]
    buses: tuple[int, ...]
    theta: Track
    theta_sd: Track
    v: Track
    v_sd: Track
    suspects: pd.DataFrame
    noise: dict[str, float]
    account: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """`time`, then `theta_BUS`, `v_BUS` and the same with `_sd`."""
        columns = {
            f"{quantity}_{bus}{suffix}": getattr(self, quantity + suffix)[:, k]
            for quantity in ("theta", "v")
            for k, bus in enumerate(self.buses)
            for suffix in ("", "_sd")
        }
        return pd.DataFrame({"time": self.time} | columns)


def estimate_network(
    record: str | Path | NetworkRecord,
    system: str | Path | Case,
    *,
    columns: Columns = None,
    noise: NoiseLevels = None,
    filter: str | Filter = filters.DEFAULT,
) -> NetworkEstimate:
    """Estimate every bus voltage from a record of voltages, injections and flows.

    Gross errors are found scan by scan and left out, and the rest is filtered.

    Args:
        record: A CSV or Excel file, or what `io.read_network_record` made of one.
        system: A bundled system's name, a case file or a case.
        columns: Which column holds what, where the headings do not say.
        noise: Deviations in per unit, by kind or by meter, as in `{"V": 0.002, "P_4_5": 0.05}`.
            The others are fitted to the record, or if it is short, 0.004 for V and 0.01 for powers.
        filter: "sensitivity-ekf", whose drift is fitted to the record; "wls"; another of the
            forecast study's names; or any `Filter`.
    """
    require_precision()
    if not isinstance(filter, Filter):
        filter = str(filter).replace("_", "-")
        if filter != filters.DEFAULT and filter not in filters.OTHERS:
            raise unknown("filter", filter, [filters.DEFAULT, *filters.OTHERS])
    # The meters show where the generators are, whatever their limits.
    case, ties = checks.softened(dataclasses.replace(load_case(system), reactive_limits=False))
    if not isinstance(record, NetworkRecord):
        record = read_network_record(record, columns=columns)
    checks.check_size(record, case)
    meters, time = record.meters, record.time
    critical = checks.check_observable(record, case, meters)
    given = given_noise(noise, meters, case.mva)
    y = record.per_unit(case.mva, {bus.number: bus.kv for bus in case.buses})

    model, pilot = network_model(case, meters), _pilot(y, case)
    network = cast(Network, model.h)
    guess = _guess(case, network)
    levels, on_noise = noise_levels(record, model, guess, y[pilot], given)
    model = screening.with_noise_levels(model, levels)
    found = screening.screen(model, guess, y)
    suspect = ~np.isnan(y) & ~found.kept
    _check_fit(record, case, found.kept, suspect)

    clean, prior = np.where(found.kept, y, np.nan), screening.vague_prior(found.state[pilot[0]])
    on_drift = []
    if filter == filters.DEFAULT:
        point = _typical(network, found.state[pilot])
        filter, line = filters.fitted_default(case, point, model, prior, time[pilot], clean[pilot])
        on_drift = [line]
    chosen = filter if isinstance(filter, Filter) else filters.OTHERS[filter]()
    out = filters.filtered(chosen, model, prior, time, clean)
    if not out.status.ok:
        raise InputError(
            f"{record.path}: the filter broke down at {time[out.status.step]:g} s. Check that the "
            "record is of this system, or try --filter wls."
        )

    theta, v = map(np.asarray, jax.vmap(network.voltages)(out.mean))
    sd = np.zeros((len(time), 2 * len(case.buses)))
    sd[:, network.states.array] = out.sd
    theta_sd, v_sd = np.hsplit(sd, 2)
    slack = listed([case.buses[k].number for k in references(case)])
    account = [*record.account, *ties, f"Angles are held at the case's value at bus {slack}."]
    account += [*on_noise, *on_drift, *_findings(record, critical, found, out.diagnostics or {})]
    return NetworkEstimate(
        time,
        tuple(bus.number for bus in case.buses),
        theta,
        theta_sd,
        v,
        v_sd,
        _suspects(record, _bases(record, case, y), suspect, found),
        dict(zip(map(str, meters), levels.tolist(), strict=True)),
        tuple(account),
    )


def _guess(case: Case, network: Network) -> jax.Array:
    """The case's power flow, or its first guess: the record may be of quite another load."""
    solution = search(case).usual
    point = solution if solution.converged else PowerFlow.of(case)
    return network.state(point.theta, point.v)


def _typical(network: Network, states: Float[np.ndarray, "T n"]) -> OperatingPoint:
    """The median voltages, which are all that the sensitivities depend on."""
    theta, v = network.voltages(jnp.asarray(np.median(states, axis=0)))
    return OperatingPoint(v, theta, 0 * v, 0 * v, jnp.array(True))


def _pilot(y: Float[np.ndarray, "T m"], case: Case) -> np.ndarray:
    """The scans that the noise and the drift are fitted to: all, or the first with readings."""
    affordable = np.clip(6e7 / len(case.buses) ** 3, 12, 300)
    if len(y) <= affordable:  # one shape, and so one compilation, serves the fit and the run
        return np.arange(len(y))
    return np.flatnonzero(~np.isnan(y).all(axis=1))[: int(affordable)]


def _check_fit(record: NetworkRecord, case: Case, kept: np.ndarray, suspect: np.ndarray) -> None:
    if 3 * suspect.sum() > kept.sum():
        raise InputError(
            f"{record.path}: {suspect.sum():,} of {(kept | suspect).sum():,} readings do not fit "
            f"{case.name}. Check the units and the signs, that the record is of this system, and "
            "that --noise is not too small."
        )
    sound = kept.sum(axis=0) > 0
    if broken := _chosen(record, ~sound):
        why = f" without {listed(broken)}, of which every reading is suspect"
        checks.check_observable(record, case, _chosen(record, sound), why)


def _chosen(record: NetworkRecord, mask: Bool[np.ndarray, " m"]) -> list[Meter]:
    return [record.meters[k] for k in np.flatnonzero(mask)]


def _findings(
    record: NetworkRecord, critical: np.ndarray, found: screening.Screened, diagnostics: dict
) -> list[str]:
    def times(mask: np.ndarray) -> list[str]:
        return [f"{time:.12g} s" for time in record.time[np.flatnonzero(mask)]]

    findings: dict[str, list] = {
        "Meters that no others check, whose errors go unseen": _chosen(record, critical),
        "Scans with too few readings, which lean on the scans before": times(found.undetermined),
        "Jumps that the forecast did not foresee": times(diagnostics.get("inflated", [])),
    }
    return [f"{what}: {listed(items, 8)}." for what, items in findings.items() if items]


def _suspects(
    record: NetworkRecord, bases: np.ndarray, suspect: np.ndarray, found: screening.Screened
) -> pd.DataFrame:
    scans, meters = np.nonzero(suspect)
    return pd.DataFrame(
        {
            "time": record.time[scans],
            "meter": [str(record.meters[k]) for k in meters],
            "reading": record.values[suspect],
            "expected": found.expected[suspect] * bases[meters],
            "unit": [record.units[k] for k in meters],
            "deviations": found.residual[suspect].round(1),
        }
    )


def _bases(record: NetworkRecord, case: Case, y: np.ndarray) -> Float[np.ndarray, " m"]:
    """What one per unit is in each column's unit."""
    ratios = pd.DataFrame(record.values) / pd.DataFrame(y)
    usual = [1.0 if unit == "pu" else case.mva for unit in record.units]
    return ratios.max().fillna(pd.Series(usual)).to_numpy()
