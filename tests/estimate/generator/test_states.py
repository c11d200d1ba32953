import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse import estimate, grid, io
from jaxdse.estimate.generator.frames import frames_of
from jaxdse.estimate.generator.likelihood import LEVELS, Setup, as_values
from jaxdse.estimate.generator.states import track
from tests import generator_records as records

slow = pytest.mark.slow
MACHINE = grid.bundled("nets68").machines["8"]
pytestmark = pytest.mark.filterwarnings("error::jaxdse.Notice")


@pytest.fixture(scope="module")
def kundur(data):
    folder = data / "generator"
    record = io.read_generator_record(folder / "kundur_g1.csv", mva=900, kv=20)
    truth = pd.read_csv(folder / "kundur_g1_truth.csv")
    return record, io.load_machine(folder / "kundur_g1.toml"), truth


def errors(found, truth, quantity):
    """The RMSE after the first second, and the share of errors inside two deviations."""
    late = found.time >= found.time[0] + 1
    error = (found.mean[quantity] - np.asarray(truth[quantity]))[late]
    return np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 2 * found.sd[quantity][late])


def test_noise_is_measured_from_the_record():
    noise = frames_of(records.at_rest(5000), "record").noise
    assert_allclose([noise.voltage, noise.angle, noise.current], [1e-3, 1e-3, 8.1e-4], rtol=0.1)


def test_a_short_gap_is_bridged_and_a_long_one_starts_a_stretch():
    record = records.cut(records.at_rest(), lost=np.r_[0:3, 100:110, 400:500, 1200])
    frames = frames_of(record, "record")
    assert frames.stretches == [(0, 497), (497, 1197)]
    assert np.isfinite(frames.signals["v"]).all()
    assert np.array_equal(frames.signals["doubt"] > 0, np.isnan(record.v[3:-1]))


def test_noise_levels_are_tuned_where_something_happens():
    record = records.at_rest(20_000)
    record.p[9000:9100] += 0.3
    assert frames_of(record, "record").liveliest() == [(7680, 10240)]


@pytest.mark.parametrize(
    ("record", "machine", "message"),
    [
        (records.at_rest(5), MACHINE, "5 frames"),
        (records.cut(records.at_rest(), slice(None, None, 60)), MACHINE, "2 frames/s"),
        (records.at_rest(), MACHINE.replace(H=np.inf), "infinite bus"),
        (records.at_rest(), MACHINE.replace(Xd1=0.01), "Xd2 is 0.045, but cannot exceed Xd1"),
    ],
)
def test_what_cannot_be_estimated_is_refused(record, machine, message):
    with pytest.raises(dse.InputError, match=message):
        estimate.estimate_generator(record, machine)


@slow
def test_another_simulators_record_is_followed_within_honest_bands(kundur):
    record, machine, truth = kundur
    found = estimate.estimate_generator(record, machine, smooth=True)
    for quantity, most in {"delta": 5e-4, "omega": 1e-5, "tm": 2e-3, "efd": 0.035}.items():
        rmse, covered = errors(found, truth, quantity)
        assert rmse < most and covered > 0.9
        assert np.median(found.sd[quantity]) < 3 * rmse


@slow
@pytest.mark.parametrize(
    ("kept", "lost"),
    [
        (slice(150, None), slice(0)),
        (slice(None), slice(110, 150)),
        (slice(None), slice(300, 500)),
        (slice(None, None, 4), slice(0)),
    ],
)
def test_a_late_start_gaps_and_a_low_rate_are_coped_with(kundur, kept, lost):
    record, machine, truth = kundur
    record = records.cut(record, kept, lost)
    found = estimate.estimate_generator(record, machine, smooth=True)
    assert errors(found, truth[kept], "delta")[1] > 0.8
    read = np.isfinite(record.v)
    assert np.median(np.abs(found.mean["delta"] - truth["delta"][kept])[read]) < 1e-3


@slow
def test_a_saturated_machine_is_followed(kundur):
    pytest.importorskip("andes")
    record, machine, truth = records.saturated(kundur[1])
    found = estimate.estimate_generator(record, machine, smooth=True)
    assert errors(found, truth, "delta")[0] < 5e-3


@slow
def test_a_long_record_has_no_seams(kundur):
    frames = frames_of(records.at_rest(6000), "record")
    levels = as_values({name: start for name, (_, start, _) in LEVELS.items()})
    found = track(Setup.of(kundur[1], frames), levels, frames, (), "record", True, False)
    true = kundur[1].steady_state(1.0, 0.5, 0.8, 0.12).x[0]
    assert len(found.time) == len(found.mean["delta"]) == 6000
    assert np.abs(found.mean["delta"] - true).max() < 2e-3
    assert_allclose(found.sd["delta"][600:-600], found.sd["delta"][3000], rtol=0.05)


@slow
def test_a_wrong_sign_is_warned_of(kundur):
    record, machine, _ = kundur
    with pytest.warns(dse.Notice, match="does not fit"):
        estimate.estimate_generator(dataclasses.replace(record, q=-record.q), machine, smooth=True)
