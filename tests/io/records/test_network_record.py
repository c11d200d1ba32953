import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdse._errors import InputError
from jaxdse.io.records import Meter, read_network_record
from jaxdse.io.records.network import parse_meter

TEXT = """p_4_5_2 (kW),time,V_5 [kV],Q_5 [Mvar],V_1,P_4_5 [pu],weather,Q_9 [pu]
50000,0,138,-10,1.06,0.4,dry,
51000,300,,-11,1.06,0.41,dry,
52000,900,140.76,#N/A,1.05,0.42,wet,
"""


def test_meters_units_and_gaps(write):
    record = read_network_record(write(TEXT))
    assert list(map(str, record.meters)) == ["V_1", "V_5", "P_4_5", "P_4_5_2", "Q_5"]
    assert record.meters[3] == Meter("P", 4, 5, "2")
    assert_allclose(record.time, [0, 300, 600, 900])
    expected = [
        [1.06, 1, 0.4, 0.5, -0.1],
        [1.06, np.nan, 0.41, 0.51, -0.11],
        [np.nan] * 5,
        [1.05, 1.02, 0.42, 0.52, np.nan],
    ]
    assert_allclose(record.per_unit(100, {5: 138}), expected)
    assert_allclose(record.per_unit(100, {5: 138 * 3**0.5}), expected)
    assert "Not used: 'weather'." in record.account
    assert "Left out for having no values: Q_9." in record.account
    with pytest.raises(InputError, match="no base voltage for bus 5"):
        record.per_unit(100, {5: 0})
    with pytest.raises(InputError, match=r"typically 10\.1 times"):
        record.per_unit(100, {5: 13.8})


def test_the_mapping_names_meters_and_gives_units(write):
    path = write("time,North bus,P_1,P_2 [pu]\n0,230,50,0.1\n")
    with pytest.raises(InputError, match=r"column 'P_1': no unit is stated.*P=\[MW\]"):
        read_network_record(path)
    record = read_network_record(path, columns="v_7=North bus [kV],P=[MW]")
    assert_allclose(record.per_unit(100, {7: 230}), [[1, 0.5, 0.1]])


def test_irregular_scans_keep_their_times(write):
    record = read_network_record(write("time,V_1\n0,1\n7,1\n9.5,1\n21,1\n22.1,1\n"))
    assert_allclose(record.time, [0, 7, 9.5, 21, 22.1])


@pytest.mark.parametrize(
    ("header", "message"),
    [("time,V_1,v_1 [pu]", "V_1 may be any of"), ("time,a,b", "recognised as a meter")],
)
def test_refusals(write, header, message):
    with pytest.raises(InputError, match=message):
        read_network_record(write(header + "\n0,1,1\n"))


@given(
    st.sampled_from("PQ"),
    st.integers(0, 10**6),
    st.integers(0, 10**6),
    st.sampled_from(["1", "BL", None]),
)
def test_a_meter_is_read_from_its_own_name(kind, bus, to, circuit):
    meter = Meter(kind, bus, to, circuit)
    assert parse_meter(str(meter).lower()) == meter
