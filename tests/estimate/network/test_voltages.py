import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxdse as dse
from jaxdse.estimate.network.noise import given_noise
from jaxdse.estimate.network.voltages import estimate_network
from jaxdse.grid import Bus, bundled
from jaxdse.io import Meter
from jaxdse.studies.forecast.sample import sample_record

IEEE14, NOISE = bundled("ieee14"), 1e-5**0.5


@pytest.fixture(scope="module")
def sample():
    return sample_record(IEEE14)


@pytest.fixture
def estimated(tmp_path):
    def estimate(record, case=IEEE14, **options):
        record.to_csv(tmp_path / "network.csv", index=False)
        return estimate_network(tmp_path / "network.csv", case, **options)

    return estimate


def errors(estimate, truth, quantity):
    """The RMS error, and the RMS of the errors in their own deviations."""
    error = getattr(estimate, quantity) - truth.filter(regex=f"^{quantity}_").to_numpy()
    sd = getattr(estimate, f"{quantity}_sd")
    return np.sqrt(np.mean(error**2)), np.sqrt(np.mean((error[sd > 0] / sd[sd > 0]) ** 2))


@pytest.mark.slow
def test_the_command_beats_least_squares_with_honest_deviations(sample, cli, estimated, tmp_path):
    record, truth = sample
    static = estimated(record, filter="wls")
    done = cli("estimate", "network", "network.csv", "--system", "ieee14", "--out", "out")
    assert done.status == 0 and "No reading is suspect" in done.stdout and "In MW" in done.stdout
    written = pd.read_csv(tmp_path / "out" / "estimates.csv")
    assert set(written) == {"time", *(c + end for c in list(truth)[1:] for end in ("", "_sd"))}
    assert (tmp_path / "out" / "estimates.png").is_file()

    ours = estimated(record[record.columns[::-1]])
    np.testing.assert_allclose(ours.table(), written, atol=1e-12)
    for quantity, share in (("theta", 0.85), ("v", 0.4)):
        rmse, standardised = errors(ours, truth, quantity)
        assert rmse < share * errors(static, truth, quantity)[0] and 0.6 < standardised < 1.4
    np.testing.assert_allclose(list(ours.noise.values()), NOISE, rtol=0.2)


def test_simulate_writes_a_record_of_a_case_without_machines(sample, cli, tmp_path):
    assert cli("simulate", "ieee14", "--out", "out").status == 0
    for name, table in zip(("network", "states"), sample, strict=True):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / f"{name}.csv"), table)
    assert "can have 1 to" in cli("simulate", "ieee14", "--duration", 1e8).stderr


def test_gross_errors_are_listed_and_left_out(sample, estimated):
    record, truth = sample[0].copy(), sample[1]
    spikes = {(0, "V_1 [pu]"): 0, (20, "P_4_5 [MW]"): -40, (50, "P_2_3 [MW]"): 1e30}
    for place, value in spikes.items():
        record.loc[place] = value
    record["Q_6_13 [Mvar]"] += 8
    record["P_2_5 [MW]"] += 3 * np.random.default_rng(0).normal(size=len(record))
    estimate = estimated(record)
    suspects = estimate.suspects.set_index("meter")
    assert len(suspects.loc["Q_6_13"]) == len(record)
    assert suspects.drop("Q_6_13")["time"].to_dict() == {"V_1": 0, "P_4_5": 200, "P_2_3": 500}
    assert suspects.loc["P_4_5", "expected"] == pytest.approx(sample[0]["P_4_5 [MW]"][20], abs=3)
    assert estimate.noise["P_2_5"] == pytest.approx(0.03, rel=0.3)
    assert errors(estimate, truth, "theta")[0] < 1e-3


def test_a_real_jump_is_followed_and_blames_no_meter(sample, estimated):
    buses = [dataclasses.replace(bus, pd=1.5 * bus.pd) for bus in IEEE14.buses]
    buses[5] = dataclasses.replace(buses[5], v=1.05)
    heavier = sample_record(dataclasses.replace(IEEE14, buses=tuple(buses)), seed=1)
    record, truth = (pd.concat([a[:70], b[70:]]) for a, b in zip(sample, heavier, strict=True))
    estimate = estimated(record)
    assert estimate.suspects.empty and "did not foresee: 700 s" in estimate.account[-1]
    assert np.abs(estimate.theta - truth.filter(like="theta").to_numpy()).max() < 5e-3


def test_deviations_grow_through_missing_scans(sample, estimated):
    record, truth = sample[0].drop(range(60, 75)), sample[1]
    record = record.mask(np.random.default_rng(0).uniform(size=record.shape) < 0.1)
    estimate = estimated(record.assign(**{"time [s]": 10.0 * record.index}))
    assert (np.diff(estimate.theta_sd[59:75, -1]) > 0).all()
    assert 0.6 < errors(estimate, truth, "theta")[1] < 1.4


def test_irregular_times_are_kept_and_a_long_wait_loosens_the_forecast(sample, estimated):
    waits = np.random.default_rng(0).uniform(3, 17, 144)
    waits[100] = 1e6
    estimate = estimated(sample[0].assign(**{"time [s]": waits.cumsum()}))
    np.testing.assert_allclose(np.diff(estimate.time), waits[1:], rtol=1e-6)
    assert estimate.v_sd[100, 0] > 3 * estimate.v_sd[99, 0]


def test_a_bus_tie_of_almost_no_impedance(estimated):
    branches = list(IEEE14.branches)
    branches[6] = dataclasses.replace(branches[6], r=0.0, x=1e-8)
    case = dataclasses.replace(IEEE14, branches=tuple(branches))
    record, truth = sample_record(case)
    estimate = estimated(record, case)
    assert any("raised to 1e-05 pu: 4-5" in line for line in estimate.account)
    assert estimate.suspects.empty and errors(estimate, truth, "theta")[0] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("shift", [150, 180, -90])
def test_a_vector_group_turns_the_angles_behind_it_and_nothing_else(sample, estimated, shift):
    # The transformers 4-7, 4-9 and 5-6 feed the buses from 6 on.
    branches = [
        dataclasses.replace(b, shift=shift) if b.from_bus < 6 <= b.to_bus else b
        for b in IEEE14.branches
    ]
    plain = estimated(sample[0])
    turned = estimated(sample[0], dataclasses.replace(IEEE14, branches=tuple(branches)))
    behind = np.radians(shift) * (np.array(plain.buses) >= 6)
    np.testing.assert_allclose(turned.theta + behind[None], plain.theta, atol=1e-7)
    np.testing.assert_allclose(turned.v, plain.v, atol=1e-7)
    assert len(turned.suspects) == len(plain.suspects)


@pytest.mark.slow
def test_each_island_has_its_own_reference(estimated):
    def moved(row, *names):
        return dataclasses.replace(row, **{name: getattr(row, name) + 100 for name in names})

    buses = [dataclasses.replace(moved(bus, "number"), angle=40.0) for bus in IEEE14.buses]
    case = dataclasses.replace(
        IEEE14,
        name="islands",
        buses=(*IEEE14.buses, Bus(50, "slack"), *buses),
        branches=IEEE14.branches + tuple(moved(b, "from_bus", "to_bus") for b in IEEE14.branches),
        generators=IEEE14.generators + tuple(moved(g, "bus") for g in IEEE14.generators),
    )
    record, truth = sample_record(case, scans=30)
    estimate = estimated(record, case)
    held = [bus for bus, sd in zip(estimate.buses, estimate.theta_sd[0], strict=True) if sd == 0]
    assert held == [1, 50, 101] and errors(estimate, truth, "theta")[0] < 1.5e-3
    with pytest.raises(dse.InputError, match="magnitude of bus 50 "):
        estimated(record.drop(columns="V_50 [pu]"), case)


@pytest.mark.slow
def test_one_scan_is_enough_and_takes_the_default_noise(sample, estimated):
    estimate = estimated(sample[0][:1], noise={"V": 0.003})
    assert (estimate.noise["V_1"], estimate.noise["P_1_2"]) == (0.003, 0.01)
    assert errors(estimate, sample[1][:1], "theta")[0] < 3e-3


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda r: r.drop(columns=r.filter(regex="_14 ").columns),
            [],
            "not observable. The meters do not determine the angle of bus 14 (add P there), nor "
            "the magnitude of bus 14",
        ),
        (lambda r: r.drop(columns=r.filter(like="V_").columns), [], "magnitude of buses 1, 2, 3"),
        (lambda r: r.rename(columns={"V_4 [pu]": "V_44 [pu]"}), [], "V_44: ieee14 has no bus 44"),
        (lambda r: r.rename(columns=lambda c: c.replace("MW", "pu")), [], "readings miss any"),
        (lambda r: r, ["--noise", "V=1e-5,P=1e-5,Q=1e-5"], "do not fit ieee14"),
        (lambda r: r, ["--noise", "V=-1"], "--noise 'V=-1'"),
        (lambda r: r, ["--noise", "P_1_5=0.1"], "one of the record's meters"),
        (lambda r: r, ["--filter", "wsl"], "Did you mean 'wls'"),
    ],
)
def test_a_record_that_cannot_be_used_is_refused(sample, cli, tmp_path, change, options, message):
    change(sample[0]).to_csv(tmp_path / "network.csv", index=False)
    done = cli("estimate", "network", "network.csv", "--system", "ieee14", *options)
    assert done.status == 2 and message in done.stderr
    assert not (tmp_path / "jaxdse-estimate").exists()


def test_a_meters_own_noise_level_overrides_its_kinds():
    meters = [Meter("V", 1), Meter("P", 1), Meter("P", 1, 2), Meter("Q", 1)]
    levels = given_noise(["p_1_2=5 MW,V=2e-3pu", "P=0.02"], meters, 100.0)
    np.testing.assert_array_equal(levels, [0.002, 0.02, 0.05, np.nan])
