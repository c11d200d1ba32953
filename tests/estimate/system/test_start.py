"""All that is found before any filtering."""

import dataclasses

import numpy as np
import pytest

from jaxdse import InputError, Notice, estimate
from jaxdse.estimate.system.openings import topologies_of
from jaxdse.estimate.system.readings import readings_of
from jaxdse.estimate.system.snapshot import Survey, first_point
from jaxdse.estimate.system.uncertainty import Uncertainty, uncertainty_of
from jaxdse.estimate.system.visibility import unseen
from jaxdse.grid import branch_admittance, bundled
from jaxdse.grid.network.area import area_of
from jaxdse.grid.network.pmus import Lines, pmu_channels
from jaxdse.studies.area.sample import miswritten, noisy, phasor_record, turned
from tests.area_records import THIRTEEN

CASE = bundled("ne39")
AREA = area_of(CASE)
TIME = np.arange(240) / 60


def at_rest(hertz=0.0):
    voltage = AREA.voltage * np.exp(2j * np.pi * hertz * TIME + 2j)[:, None]
    return noisy(phasor_record(CASE, TIME, voltage, [], THIRTEEN), 1e-3, 0)


def changed(record, function):
    return dataclasses.replace(record, values=function(record.values.copy()))


def fitted(record, **wrong):
    area = area_of(miswritten(CASE, 0, loads=0.1, **wrong))
    readings = readings_of(record, area)
    return first_point(Survey(area, readings.channels), Uncertainty(), readings.start(60), "r")


def test_an_area_keeps_its_operating_point_and_knows_its_boundary():
    area = area_of(CASE, [16, *range(19, 25), *range(33, 37)])
    assert area.numbers[area.is_boundary].tolist() == [16]
    assert list(area.units) == ["33", "34", "35", "36"]
    bus = CASE.buses[CASE.index(21)]
    assert area.load[area.case.index(21)] == pytest.approx(complex(bus.pd, bus.qd) / 100)


def test_a_lines_error_changes_its_currents_as_other_data_would():
    errors = np.random.default_rng(0).normal(0, 1e-3, (3, len(CASE.branches)))
    other = [
        dataclasses.replace(b, r=b.r * r, x=b.x * x, b=b.b * charging)
        for b, (r, x, charging) in zip(CASE.branches, 1 + errors.T, strict=True)
    ]
    (f, t, ff, ft, *_), V = branch_admittance(CASE, other), AREA.voltage
    found = Lines.of(CASE).phasors(V, errors)[39 : 39 + len(other)]
    np.testing.assert_allclose(found, ff * V[f] + ft * V[t], atol=5e-5)


def test_machines_are_unseen_where_a_load_or_another_machine_shares_their_path():
    assert unseen(AREA, pmu_channels(CASE, THIRTEEN)) == ["31", "32", "34", "36", "38", "39"]
    # With a PMU at every bus, only a load at its own terminal hides a machine.
    assert unseen(AREA, pmu_channels(CASE, range(1, 40))) == ["31", "39"]


def test_the_noise_is_found_even_behind_a_pmus_filter():
    record = at_rest()
    true = 1e-3 * np.maximum(np.abs(record.values[0]), 0.1)
    assert np.median(readings_of(record, AREA).level / true) == pytest.approx(1, abs=0.05)
    smoothed = changed(record, lambda y: (y + np.roll(y, 1, 0) + np.roll(y, 2, 0)) / 3)
    assert 0.6 < np.median(readings_of(smoothed, AREA).level / true) < 1


def test_zeros_are_a_lost_frame_a_failed_channel_or_an_open_branch():
    record = at_rest()
    names, values = list(map(str, record.channels)), record.values.copy()
    values[50, [channel.bus == 6 for channel in record.channels]] = 0
    values[60:70, names.index("I_3_4")] = 0
    for first, end, dead in [(100, 200, "I_16_21"), (150, 240, "I_19_33")]:
        values[first:end, names.index("I_16_19")] += values[0, names.index(dead)]
        values[first:end, names.index(dead)] = 0
    values[120] = np.nan
    readings = readings_of(dataclasses.replace(record, values=values), AREA)
    found = [(names[x.channel], x.first, x.end, x.is_opening) for x in readings.deaths]
    assert found == [
        ("I_3_4", 60, 70, False),
        ("I_16_21", 100, 200, True),
        ("I_19_33", 150, 240, True),
    ]
    assert np.isnan(readings.record.values[[50, 65, 160, 220]]).sum(axis=1).tolist() == [5, 1, 1, 0]
    opened, number = topologies_of(readings.deaths, len(TIME), AREA)
    assert opened == [set(), {CASE.branch(16, 21)}]
    assert np.flatnonzero(number).tolist() == list(range(100, 200))


def test_the_first_point_follows_the_pmus_off_nominal_frequency():
    found = fitted(at_rest(hertz=0.2), dispatch=0.05)
    assert found.point.slip == pytest.approx(0.2 / 60, rel=0.03) and not found.notes
    errors = np.abs(found.point.voltage - AREA.voltage * np.exp(2j))
    assert np.median(errors) < 1e-3
    seen = [CASE.machine_index(label) for label in (30, 33, 35, 37)]
    np.testing.assert_allclose(found.point.p[seen], AREA.power.real[seen], rtol=5e-3)


def test_a_pmu_that_is_wrong_from_the_start_is_left_out_of_it():
    assert "bus 16 contradicts" in fitted(turned(at_rest(), 16, 0.09, 0)).notes[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y, is_current: np.where(is_current, -y, y), "currents have the wrong sign"),
        (lambda y, is_current: y.conj(), "angles have the wrong sign"),
        (lambda y, is_current: np.where(is_current, 10 * y, y), "Check the units"),
    ],
)
def test_a_record_that_cannot_be_of_this_case_is_refused(spoil, words):
    is_current = [channel.to is not None for channel in at_rest().channels]
    with pytest.raises(InputError, match=words):
        fitted(changed(at_rest(), lambda y: spoil(y, is_current)))


def test_channels_beyond_the_area_are_left_out():
    with pytest.warns(Notice, match="beyond the area: V_3, I_3_2"):
        readings = readings_of(at_rest(), area_of(CASE, [16, 19, 33]))
    assert list(map(str, readings.channels)) == ["V_16", "I_16_19", "V_19", "I_19_16", "I_19_33"]


def test_the_size_limit_is_met_before_the_record_is_read(monkeypatch):
    states = 76 + 2 * 10 + 2 * 39
    monkeypatch.setattr("jaxdse.estimate.system.problem.MAX_STATES", states - 1)
    with pytest.raises(InputError, match=f"{states} states.*Choose an area"):
        estimate.estimate_system("absent.csv", CASE)
    monkeypatch.setattr("jaxdse.estimate.system.problem.MAX_STATES", states)
    with pytest.raises(InputError, match=r"absent\.csv"):
        estimate.estimate_system("absent.csv", CASE)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: uncertainty_of("machines=10"), "10 % is 0.1"),
        (lambda: uncertainty_of("line=2%"), "Did you mean 'lines'"),
        (lambda: uncertainty_of("loads"), "NAME=SHARE"),
        (lambda: estimate.place_pmus("ieee30"), "no machine"),
        (lambda: estimate.place_pmus(CASE, 39, existing=[1]), "38 buses have no PMU"),
        (lambda: estimate.place_pmus(CASE, existing=[40]), "no bus 40"),
        (lambda: readings_of(dataclasses.replace(at_rest(), time=7 * TIME), AREA), "10 a second"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_uncertainties_are_shares_or_per_cent():
    assert uncertainty_of(["machines=0.1,lines=2 %", "dispatch=0"]) == (0.1, 0.02, 0.15, 0)
