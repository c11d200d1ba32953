import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdse._errors import InputError
from jaxdse.io.records import read_profile


def test_blanks_and_gaps_are_filled_and_counted(write):
    text = "time [min],Demand [GW],Wind speed,Wind [MW]\n5,1,9,10\n10,,9,20\n15,3,9,30\n25,5,9,10\n"
    profile = read_profile(write(text))
    assert_allclose(profile.time, 300 * np.arange(5))
    assert_allclose(profile.load, [1000, 2000, 3000, 4000, 5000])
    assert_allclose(profile.wind, [10, 20, 30, 20, 10])
    assert "filled in linearly: 2" in "".join(profile.account)


def test_a_bare_list_of_loads(write):
    profile = read_profile(write("Total load\n0.9\n1.0\n1.1\n"))
    assert_allclose(profile.load, [0.9, 1, 1.1])
    assert profile.wind is None


def test_two_loads_need_a_choice(write):
    path = write("time,North load,South load\n0,1,3\n1,2,4\n")
    with pytest.raises(InputError, match="load=North load"):
        read_profile(path)
    assert_allclose(read_profile(path, columns="load=south load").load, [3, 4])


def test_half_a_year_of_field_data(data):
    profile = read_profile(next((data / "load_wind").glob("*.csv")))
    # 181 days of five minutes, less the hour that daylight saving skips.
    assert_allclose(profile.time, 300 * np.arange(181 * 288 - 12))
    assert (profile.load[0], profile.wind[0], profile.load[-1]) == (5965, 127, 5610)
    assert np.isfinite([profile.load, profile.wind]).all()
