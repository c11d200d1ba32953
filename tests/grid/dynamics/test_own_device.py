"""A control that is written outside the package, from its public names."""

import dataclasses

import numpy as np
import pytest

from jaxdse import InputError, Notice
from jaxdse.grid import (
    Branch,
    Bus,
    Case,
    Classical,
    Generator,
    Governor,
    LoadStep,
    lag,
    parameter,
    simulate,
)
from jaxdse.grid.dynamics.assembly import assemble
from jaxdse.io import save_case


class Droop(Governor):
    R: float = parameter("pu", "positive")
    T: float = parameter("s", "not negative", 0.2)

    states = ("valve",)

    def start(self, output, signals):
        return self, [output], output + signals.slip / self.R

    def __call__(self, x, setpoint, signals):
        power, rate = lag(x[0], setpoint - signals.slip / self.R, self.T)
        return power, [rate]


ISLAND = Case(
    "island",
    (Bus(1, "slack"), Bus(2, pd=50)),
    (Branch(1, 2, x=0.1),),
    (Generator(1, machine=Classical(mva=100, frequency=60, H=2, Xd1=0.2)),),
)


@pytest.mark.parametrize(("turbine", "is_power"), [("torque", 0), ("power", 1)])
def test_an_island_settles_where_the_droop_meets_the_load(turbine, is_power):
    generators = (dataclasses.replace(ISLAND.generators[0], turbine=turbine),)
    case = dataclasses.replace(ISLAND, generators=generators).with_device(1, Droop(R=0.05))
    found = simulate(case, [LoadStep(2, 20, 0.15)], duration=10, rate=10)
    torque = float(found["p_1"][-1])
    # 0.5 - slip / R is the torque, or the torque times the speed.
    slip = (0.5 - torque) / (20 + is_power * torque)
    assert torque > 0.65
    assert found["omega_1"][-1] - 1 == pytest.approx(slip, abs=1e-9)
    assert found["valve_1"][-1] == pytest.approx(0.5 - 20 * slip, abs=1e-8)


def test_its_parameters_are_checked():
    with pytest.raises(InputError, match="the governor at bus 1: R is 0, but must be positive"):
        ISLAND.with_device(1, Droop(R=0))
    with pytest.raises(InputError, match="Unknown Droop parameter 'K'"):
        ISLAND.with_device(1, Droop(R=0.05)).with_device(1, "governor", K=1)


def test_a_case_file_cannot_hold_it(tmp_path):
    with pytest.raises(InputError, match="is a Droop, and a file holds only jaxdse's own models"):
        save_case(ISLAND.with_device(1, Droop(R=0.05)), tmp_path / "case.toml")


class Restless(Droop):
    def start(self, output, signals):
        return self, [output], output + 0.1


class Short(Droop):
    states = ("valve", "chest")


class Clashing(Droop):
    states = ("omega",)


class Undeclared(Droop):
    gain: float = 1.0


class Stateless(Governor):
    def start(self, output, signals):
        return self, [], output

    def __call__(self, x, setpoint, signals):
        return setpoint - 20 * signals.slip, []


def test_a_control_needs_no_states_or_parameters():
    found = simulate(
        ISLAND.with_device(1, Stateless()), [LoadStep(2, 20, 0.15)], duration=1, rate=10
    )
    np.testing.assert_allclose(found["tm_1"], 0.5 - 20 * (found["omega_1"] - 1), atol=1e-9)


def test_a_start_that_does_not_match_the_equations_is_reported():
    with pytest.warns(Notice, match="not at rest, since valve_1 would move"):
        assemble(ISLAND.with_device(1, Restless(R=0.05)))


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (Short(R=0.05), "Short names 2 states, but gives 1 starting values"),
        (Clashing(R=0.05), "two devices of one unit have a state omega_1"),
        (Undeclared(R=0.05), "gain must be declared with `parameter`"),
        (Droop, "is not a device. Give an instance"),
    ],
    ids=["short", "clashing", "undeclared", "class"],
)
def test_mistakes_in_a_device_are_named(device, message):
    with pytest.raises(InputError, match=message):
        simulate(ISLAND.with_device(1, device), duration=0.1, rate=10)
