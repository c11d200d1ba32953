from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxdse.grid import bundled, bus_admittance
from jaxdse.io.cases import load_machine

RUN = "simulate wscc9 --classical --fault 8@0.1013:0.1346 --trip 8-9@0.1346 --duration 1 --rate 30"


def test_states_records_and_machines_are_written_and_noise_follows_its_seed(cli):
    finished = cli(*RUN.split())
    assert (finished.status, finished.stderr) == (0, "")
    states, record = (pd.read_csv(f"jaxdse-simulate/{name}.csv") for name in ("states", "pmu_2"))
    assert list(states)[:5] == ["time", "delta_1", "delta_2", "delta_3", "omega_1"]
    assert list(record) == ["time [s]", "V [pu]", "angle [deg]", "P [MW]", "Q [Mvar]"]
    np.testing.assert_allclose(record.iloc[0], [0, 1.025, 9.28, 163, 6.65], atol=0.01)
    assert np.degrees(states.delta_2[0]) == pytest.approx(19.73, abs=0.01)  # Anderson and Fouad
    machine = load_machine("jaxdse-simulate/machine_2.toml")
    assert machine == bundled("wscc9", classical=True).machines["2"]
    assert Path("jaxdse-simulate/simulation.png").stat().st_size > 10_000

    for out in "ab":
        cli(*RUN.split(), "--noise", "0.001", "--seed", "3", "--out", out)
    noisy = pd.read_csv("a/pmu_2.csv")
    assert noisy.equals(pd.read_csv("b/pmu_2.csv"))
    assert pd.read_csv("a/states.csv").equals(states)
    assert np.std(noisy["V [pu]"] / record["V [pu]"]) == pytest.approx(1e-3, rel=0.4)


@pytest.mark.slow
def test_a_users_pair_runs_with_steps_and_a_named_circuit(cli):
    raw = Path(__file__).parents[1] / "samples" / "three_winding.raw"
    events = "--trip 4-3:2@0.2 --torque-step 2_A=0.1@0.5:0.8 --voltage-step 2_B=0.05@0.1"
    finished = cli("simulate", raw, *events.split(), "--duration", "1", "--rate", "50")
    assert finished.status == 0
    assert "three_winding.dyr" in finished.stderr
    states = pd.read_csv("jaxdse-simulate/states.csv")
    turbine = states.tm_2_A[0] / states.omega_2_A  # a constant power, as in PSS/E
    np.testing.assert_allclose((states.tm_2_A - turbine)[[24, 25, 40]], [0, 0.1, 0], atol=1e-7)
    assert states.efd_2_B[9] > states.efd_2_B[0] + 0.2
    assert pd.read_csv("jaxdse-simulate/pmu_2_B.csv")["P [MW]"][0] == pytest.approx(40)


@pytest.mark.slow
def test_a_plant_is_lost_and_a_load_of_constant_power_steps(cli):
    case = Path(__file__).parents[1] / "samples" / "case_format_3.toml"
    events = "--loads 0,0,100 --load-step 2=20@0.5 --trip-unit 4@1"
    finished = cli("simulate", case, *events.split(), "--duration", "1.5", "--rate", "20")
    assert (finished.status, "tripped" in finished.stdout) == (0, True)
    buses = pd.read_csv("jaxdse-simulate/buses.csv")
    voltage = {k: buses[f"v_{k}"] * np.exp(1j * buses[f"theta_{k}"]) for k in (1, 2, 3)}
    drawn = (voltage[1] - voltage[2]) / (0.002 + 0.03j)
    drawn += (voltage[3] - voltage[2]) / (0.005 + 0.06j)
    megawatts = 100 * (voltage[2] * np.conj(drawn)).to_numpy().real
    np.testing.assert_allclose(megawatts, np.where(buses.time < 0.5, 400, 420), rtol=1e-4)
    plant = pd.read_csv("jaxdse-simulate/pmu_4.csv")["P [MW]"]
    np.testing.assert_allclose(plant[[0, 20, 30]], [70, 0, 0], atol=1e-4)


@pytest.mark.slow
def test_reactive_limits_hold_at_the_start_of_a_run_and_in_every_scan(cli):
    case = Path(__file__).parents[1] / "samples" / "case_format_2.toml"
    Path("case.toml").write_text(case.read_text().replace("reactive_limits = true", ""))
    finished = cli("simulate", "case.toml", "--reactive-limits", "--duration", "0.1")
    assert "at a reactive limit: 2." in finished.stdout
    np.testing.assert_allclose(pd.read_csv("jaxdse-simulate/pmu_2_1.csv")["Q [Mvar]"], 20)

    assert cli("simulate", "ieee14", "--reactive-limits", "--noise", "0").status == 0
    states = pd.read_csv("jaxdse-simulate/states.csv")
    v, theta = (states.filter(regex=f"^{name}_").to_numpy() for name in ("v", "theta"))
    voltage = v * np.exp(1j * theta)
    slack = voltage[:, 0] * (voltage @ bus_admittance(bundled("ieee14"))[0]).conj()
    np.testing.assert_allclose(slack.imag, 0, atol=1e-4)  # its q_min; without limits, about -0.17


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("wscc9 --fault 8", "BUS@T0:T1"),
        ("wscc9 --fault 8@2:1", "end after it starts"),
        ("wscc9 --fault 88@1:2", "no bus 88"),
        ("wscc9 --trip 1-2@1", "no branch 1-2"),
        ("wscc9 --torque-step 7=0.1@1", "Unknown machine"),
        ("wscc9 --trip-unit 7@1", "Unknown machine"),
        ("wscc9 --load-step 5@1", "BUS=MW@T"),
        ("wscc9 --loads 1,1,1", "add up to 1"),
        ("wscc9 --convention pslf", "Unknown convention"),
        ("wscc9 --noise nan", "--noise"),
        ("wscc9 --duration 1e12", "limit"),
        ("wscc9 --dyr absent.dyr", "absent.dyr: cannot be read"),
        ("ieee14 --fault 2@1:1.1", "no machine data"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(cli, arguments, message):
    finished = cli("simulate", *arguments.split())
    assert (finished.status, finished.stderr.count("\n")) == (2, 1)
    assert message in finished.stderr
    assert not list(Path().iterdir())
