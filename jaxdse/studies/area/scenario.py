"""One simulated run, read by PMUs whose noise differs from seed to seed."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxdse._errors import InputError
from jaxdse.estimate.system.placement import place_pmus
from jaxdse.estimate.system.problem import Setup, set_up, sized_area
from jaxdse.estimate.system.uncertainty import Uncertainty
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments
from jaxdse.filters.core.parameters import check_range
from jaxdse.filters.core.places import Forecast, Prediction, propagated
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.robust.reweighting import StudentT
from jaxdse.grid.dynamics.events import Event, Fault, Trip, UnitTrip
from jaxdse.grid.dynamics.simulator import simulate
from jaxdse.grid.network.area import Area, cut_off
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.pmus import SMALL_PHASOR
from jaxdse.io.cases.loading import load_case
from jaxdse.io.records.area import PhasorRecord
from jaxdse.models.area import AreaModel, Shown, with_deviations
from jaxdse.montecarlo.metrics import rmse
from jaxdse.numerics.matrices import dense
from jaxdse.studies.area.sample import miswritten, noisy, phasor_record, turned
from jaxdse.studies.harness.estimators import Estimator, Filtering, Series, Trial
from jaxdse.studies.harness.scenarios import Scenario

RATE = 60
_START, _CLEARED, _REACTANCE = 1.004, 1.087, 0.015  # s, s and pu
_LOADS = 0.6, 0.0, 0.4  # the true shares of impedance, current and power
_SETTLING = 0.5  # s, which are not scored
_WRONG_DATA = {"machines": 0.1, "lines": 0.02}
_WIDE = 30.0  # pu per root second


class WideInjections(Prediction):
    """Each load's current may be anything, in every frame.

    That equals leaving out the current balance of its bus, as Katanic, Lygeros and Hug (2024) do.
    """

    places: Int[Array, " k"]

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        moved = moments(lambda x: model.transition(x, u), belief)
        ramped = (dense(moved.slope) + jnp.eye(len(Q)))[:, self.places] / 2
        Q = Q + _WIDE**2 / RATE * ramped @ ramped.T
        return Forecast(propagated(belief, moved, Q), Q, moved.cross)


class AreaScenario(Scenario):
    """The prior and the noise levels come from one further draw of the record.

    Attributes:
        signal: What exact PMUs would read, and `spread` the true deviation of each reading.
        lost: The share of the phasors that is lost in each frame.
        scored_machines: Those that stay connected, and `is_seen` which of them the PMUs see.
    """

    equations: AreaModel
    jumps: Filter
    wide: Filter
    prior: Gaussian
    signal: Float[Array, "T m"]
    spread: Float[Array, "T m"]
    u: Shown
    lost: Float[Array, " T"]
    true: Series
    scored_machines: Int[Array, " machines"]
    is_seen: Bool[Array, " machines"]
    names: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)

    units: ClassVar[Mapping[str, str]] = {"delta": "rad", "omega": "pu", "v": "pu", "theta": "rad"}
    wrapped: ClassVar = ("theta",)

    def trial(self, key: PRNGKeyArray) -> Trial:
        for_noise, for_losses = jax.random.split(key)
        y = self.signal + self.spread * jax.random.normal(for_noise, self.signal.shape)
        is_lost = jax.random.uniform(for_losses, self.u.noise.shape) < self.lost[:, None]
        return Trial(
            self.prior, jnp.where(jnp.tile(is_lost, 2), jnp.nan, y), self.u, None, self.true
        )

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        found, count = self.equations.quantities(x, u), len(self.equations.area.turning)
        rotors = {"delta": x[self.scored_machines], "omega": x[count + self.scored_machines]}
        return rotors | {name: found[name] for name in ("v", "theta")}

    def deviations(self, out: Result, trial: Trial) -> Series:
        def at(step: tuple[Array, Array, Shown]) -> dict[str, Array]:
            x, cov, u = step
            return with_deviations(self.quantities, Gaussian(x, cov), u)[1]

        return {} if out.cov is None else jax.lax.map(at, (out.mean, out.cov, trial.u))

    def labels(self, quantity: str) -> list[str]:
        return list(self.names[quantity in ("v", "theta")])

    def scored(self, series: Float[Array, "T *k"]) -> Float[Array, "scored *k"]:
        return series[round(_SETTLING * RATE) :]

    def scores(self, out: Result, trial: Trial) -> dict[str, Any]:
        """Also the angle's error of the machines that are seen, and that over its deviation."""
        errors = self.scored(self.errors(out, trial)["delta"])
        own = {"seen": jnp.sqrt(jnp.mean(errors**2, where=self.is_seen[None]))}
        if out.cov is not None:
            variances = jnp.diagonal(out.cov, axis1=1, axis2=2)[:, self.scored_machines]
            own["z"] = rmse(errors / jnp.sqrt(self.scored(variances))).mean()
        return super().scores(out, trial) | {"angle": own}

    def plain_filter(self) -> Filter:
        return Filter(square_root=False)

    def estimators(self) -> dict[str, Estimator]:
        plain = self.plain_filter()
        filters = {"sparse-jumps": self.jumps, "wide": self.wide, "ekf": plain}
        filters["student-t"] = dataclasses.replace(plain, update=StudentT())
        found: dict[str, Estimator] = {
            name: Filtering(x, self.model) for name, x in filters.items()
        }
        return found | {"sparse-jumps-smoothed": Filtering(self.jumps, self.model, smooth=True)}


def _pmus(case: Case, given: str | None) -> list[int]:
    text = str(round(len(case.buses) / 3)) if given is None else "".join(given.split())
    if not re.fullmatch(r"\d{1,9}(,\d{1,9})*,?", text):
        raise InputError(f"pmus is a number, or buses such as 2,6,16, and not {given!r}.")
    if "," in text:
        return [int(bus) for bus in text.split(",") if bus]
    return place_pmus(case, int(text))["bus"].tolist()


def _events(area: Area, name: str, bus: int | None) -> list[Event]:
    case = area.case
    if name == "bad-pmu":
        return []
    if name == "unit-trip":
        return [UnitTrip(min(case.dynamic, key=lambda label: abs(case.unit(label).p)), _START)]
    if bus is None:
        branches = np.bincount(case.ends().ravel(), minlength=len(area.v))
        bus = int(area.numbers[np.argmax(branches * area.is_loaded)])
    fault = Fault(area.numbers[case.index(bus)].item(), _START, _CLEARED, _REACTANCE)
    if name != "trip":
        return [fault]
    own = [b for b in case.branches if bus in (b.from_bus, b.to_bus) and not cut_off(area, b).any()]
    if not own:
        raise InputError(
            f"Every branch at bus {bus} would split {case.name}. Choose another fault."
        )
    # The baseline knows of unknown currents only at loads.
    branch = max(own, key=lambda b: area.is_loaded[case.ends([b])].sum())
    return [fault, Trip(branch.from_bus, branch.to_bus, _CLEARED, circuit=branch.circuit)]


def build(
    system: str,
    case: str,
    pmus: str | None,
    fault: int | None,
    noise: float,
    loads: float,
    duration: float,
) -> AreaScenario:
    check_range("noise", noise, 1e-5, 0.02)
    check_range("loads", loads, 0, 0.5)
    check_range("duration", duration, 1.5, 60)
    true = load_case(system)
    events = _events(sized_area(true, None, Uncertainty()), case, fault)
    wrong = _WRONG_DATA if case == "wrong-data" else {}
    believed, buses = (
        miswritten(true, 0, loads=loads, dispatch=loads / 2, **wrong),
        _pmus(true, pmus),
    )
    run = jax.device_get(simulate(true.with_loads(_LOADS), events, duration=duration, rate=RATE))
    record = phasor_record(true, run.time, run.bus_voltage, events, buses)
    if case == "bad-pmu":
        record = turned(record, buses[0], np.radians(5), _START)
    setup = set_up(noisy(record, noise, 0), believed, None, wrong, None)

    kept, is_out = np.flatnonzero(run.online[-1]), (run.time >= 2) & (run.time < 2.5)
    labels = np.array(run.labels)[kept]
    tracks = {"delta": run.delta[:, kept], "omega": run.omega[:, kept]}
    arrays = _readings(setup, record, noise) | {
        "time": run.time,
        "lost": np.where(is_out, 1.0, 0.2) * (case == "lost-frames"),
        "true": tracks | {"v": np.abs(run.bus_voltage), "theta": np.angle(run.bus_voltage)},
        "scored_machines": kept,
        "is_seen": ~np.isin(labels, setup.unseen),
    }
    is_wide = (setup.area.is_loaded | setup.area.is_boundary)[setup.fed]
    places = jnp.asarray(setup.equations.layout.places("injections")[:, is_wide].ravel())
    inner = setup.filter.update.update  # type: ignore[attr-defined]
    return AreaScenario(
        model=setup.model,
        equations=setup.equations,
        jumps=setup.filter,
        wide=Filter(prediction=WideInjections(places), update=inner, square_root=False),
        prior=setup.prior,
        names=(
            tuple(f"machine {x}" for x in labels),
            tuple(f"bus {x}" for x in setup.area.numbers),
        ),
        **jax.tree.map(jnp.asarray, arrays),
    )


def _readings(setup: Setup, exact: PhasorRecord, noise: float) -> dict[str, Any]:
    """A current that the estimator finds dead is missing for every filter."""
    signal = np.hstack([exact.values.real, exact.values.imag]) + 0 * setup.readings.y()
    spread = np.tile(noise * np.maximum(np.abs(exact.values), SMALL_PHASOR), 2)
    return {"signal": signal, "spread": spread, "u": setup.shown()}
