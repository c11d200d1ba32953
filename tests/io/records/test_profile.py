import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdse._errors import InputError, Notice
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


@pytest.mark.parametrize(
    "text",
    [
        "load\n1\n2\n\n4\n5\n",
        "load\n\n1\n\n2\n\n\n\n4\n\n5\n",
        "load;wind\n1;0\n2;0\n;\n4;0\n\n5;0\n",
    ],
)
def test_with_no_time_a_blank_row_is_pointed_out(write, text):
    with pytest.warns(Notice, match="a blank row is skipped.*write NaN"):
        assert_allclose(read_profile(write(text)).load, [1, 2, 4, 5])


@pytest.mark.parametrize("mark", ['""', "NaN"])
@pytest.mark.filterwarnings("error")
def test_a_missing_value_keeps_its_place_in_a_list(write, mark):
    text = f"load\n1\n2\n{mark}\n4\n# checked\n5\n\n\n"
    assert_allclose(read_profile(write(text)).load, [1, 2, 3, 4, 5])


@pytest.mark.filterwarnings("error")
def test_a_double_spaced_list_has_no_missing_values(write):
    assert_allclose(read_profile(write("load\r\r\n1\r\r\n2\r\r\n4\r\r\n")).load, [1, 2, 4])


@pytest.mark.parametrize("last", ["", "note"])
def test_thousands_that_spill_into_a_blank_column_are_refused(write, last):
    with pytest.raises(InputError, match="line 3: '1,010' may be one number"):
        read_profile(write(f"time,load,wind,{last}\n0,990,5,\n1,1,010,5,\n2,980,5,\n"))


@pytest.mark.parametrize(
    "text",
    [
        "time,load,note\n0,990\n1,1,210\n2,980\n",
        "time,load,\n0,1,200\n1,1,210\n",
        "time,load,note\n0,1,200,\n1,1,010,\n",
    ],
)
def test_thousands_that_may_have_spilled_are_pointed_out(write, text):
    with pytest.warns(Notice, match="may be one number"):
        read_profile(write(text))


@pytest.mark.parametrize("row", ["1,7", "1,7,3"])
def test_a_short_row_is_pointed_out(write, row):
    with pytest.warns(Notice, match="line 3: . cells, where other rows have 4"):
        read_profile(write(f"time,load,wind,price\n0,9,7,3\n{row}\n2,9,7,3\n3,9,7,3\n"))


@pytest.mark.parametrize(
    "text",
    [
        "time,load,wind,\n0,5,100,\n1,6,200,\n",
        "time,load,wind\n0,5,100\n1,6,200,\n",
        'time,load,wind,note\n0,5,100\n1,6,200,"a, b"\n',
        'time,load,wind,note\n0,5,100,"a,\nb"\n1,6,200,c\n',
    ],
)
@pytest.mark.filterwarnings("error")
def test_rows_that_differ_only_in_blanks_and_notes_pass_in_silence(write, text):
    assert_allclose(read_profile(write(text)).wind, [100, 200])
