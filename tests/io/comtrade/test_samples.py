"""When a COMTRADE record's samples were taken, and which of them are missing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxdse._errors import InputError
from jaxdse.io.records import read_waveform_record
from tests.io.comtrade.files import configuration, samples, wave

TIME = np.arange(600) / 4000


@pytest.fixture(scope="module")
def read(write):
    def run(stamps, counts, rates=((4000, 600),), form="ASCII", **options):
        write(samples(stamps, counts, form), "a.dat")
        return read_waveform_record(write(configuration(rates, form, **options), "a.cfg"))

    return run


@given(
    rates=st.lists(st.sampled_from([50, 200, 960, 1000, 4800]), min_size=2, max_size=4),
    at_old_rate=st.booleans(),
    pause=st.sampled_from([0, 0.3, 40]),
    paused=st.sampled_from([15, 29]),
    form=st.sampled_from(["ASCII", "BINARY"]),
)
def test_changes_of_rate_and_pauses(read, rates, at_old_rate, pause, paused, form):
    periods = np.repeat(1 / np.array(rates), 30)
    steps = periods[:-1] if at_old_rate else periods[1:]
    steps[paused] += pause
    time = np.concatenate([[0], np.cumsum(steps)])
    segments = [(rate, 30 * k) for k, rate in enumerate(rates, 1)]
    record = read(1e6 * time, wave(time), segments, form)
    assert_allclose(record.time, time, atol=5e-5 if {960, 1000} <= set(rates) else 2e-6)
    assert "jump back" not in "".join(record.account)


def test_coarse_stamps_show_a_pause(read):
    time = TIME + 2 * (TIME > 0.1)
    assert_allclose(read(1e3 * time, wave(time), multiplier=1000).time, time, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-3, 1e3, 0])
def test_stamps_in_another_unit_are_ignored(read, factor):
    assert_allclose(read(factor * 1e6 * TIME, wave(TIME)).time, TIME)


@pytest.mark.parametrize("rate", [4000, 0])
@pytest.mark.parametrize(
    ("bits", "lowest", "form"),
    [(16, 0, "ASCII"), (16, -(2**15), "ASCII"), (24, 0, "BINARY"), (32, 0, "BINARY")],
)
def test_a_counter_that_runs_over(read, rate, bits, lowest, form):
    stamps = (np.rint(1e6 * TIME) - 30_000 - lowest) % 2**bits + lowest
    record = read(stamps, wave(TIME), [(rate, 600)], form)
    assert_allclose(record.time, TIME, atol=1e-12)
    assert "burst" not in "".join(record.account) and "Pauses" not in "".join(record.account)


def test_stamps_that_start_again_are_still_remarked_on(read):
    record = read(250 * (np.arange(600) % 200), wave(TIME))
    assert "jump back at sample 201" in "".join(record.account)


@pytest.mark.parametrize(
    ("year", "form", "limit", "mark"),
    [
        (1991, "BINARY", 32767, -1),
        (1991, "BINARY", 32767, -(2**15)),
        (1991, "ASCII", 32767, 999999),
        (1991, "ASCII", 10**6, 999999),
        (1991, "ASCII", 32767, 99999),
        (1999, "ASCII", 99999, 99999),
        (1999, "ASCII", 32767, -(2**15)),
        (1999, "BINARY", 32767, -(2**15)),
        (2013, "ASCII", 32767, 99999),
        (2013, "BINARY32", 32767, -(2**31)),
    ],
)
@pytest.mark.parametrize("lost", [slice(81, 160), slice(20, 21), slice(0, 5), slice(590, 600)])
def test_marks_on_one_phase(read, year, form, limit, mark, lost):
    counts, expected = wave(TIME), wave(TIME)
    counts[lost, 0], expected[lost, 0] = mark, np.nan
    record = read(1e6 * TIME, counts, form=form, year=year, limit=limit)
    assert_array_equal(record.voltages, expected)


@pytest.mark.parametrize("rate", [240, 1000, 4000, 20_000])
def test_a_count_of_minus_one_is_kept_where_the_voltage_has_it(read, rate):
    time, random = np.arange(600) / rate, np.random.default_rng(0)
    counts = wave(time) - 1  # at every zero crossing
    counts[:, 1] = random.integers(-2, 1, 600)  # a dead phase
    counts[:, 2] = np.rint(counts[:, 2] * np.exp(-np.arange(600) / 30)) - 1  # a dying one
    assert (counts == -1).any(axis=0).all()
    record = read(1e6 * time, counts, [(rate, 600)], "BINARY", year=1991)
    assert_array_equal(record.voltages, counts)


@pytest.mark.parametrize(
    ("year", "form", "count"),
    [(1999, "BINARY", -1), (1991, "ASCII", -1), (1991, "ASCII", 99999), (2013, "ASCII", 999999)],
)
def test_the_mark_of_another_revision_is_a_count(read, year, form, count):
    counts = wave(TIME)
    counts[100:110] = count
    assert_array_equal(read(1e6 * TIME, counts, form=form, year=year, limit=10**7).voltages, counts)


def test_the_reported_files(data):
    folder = data.parent / "faults"
    record = read_waveform_record(folder / "rate_change_pause.cfg")
    assert_allclose(record.time[[200, 299, 300, 499]], [0.2, 0.695, 1.0, 1.199])
    assert "jump" not in "".join(record.account)
    record = read_waveform_record(folder / "stamp_wrap16.cfg")
    assert_allclose(record.time, TIME)
    assert "stamps" not in "".join(record.account)
    with pytest.raises(InputError, match=r"line 2: a line of channel counts.*'3A,3A,0D'"):
        read_waveform_record(folder / "bad_count_line.cfg")
