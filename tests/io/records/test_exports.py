"""Generator and network records under the headings that other programs give them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdse._errors import InputError, Notice
from jaxdse.io.records import read_generator_record, read_network_record

pytestmark = pytest.mark.filterwarnings("error")

V, S = 1.02 * np.exp(0.5j), 0.8 + 0.1j
KV, AMPERES = V * 20 / 3**0.5, np.conj(S / V) * 1e5 / (3**0.5 * 20)
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


def polar(*phasors):
    return [part for phasor in phasors for part in (abs(phasor), np.angle(phasor, deg=True))]


def parts(*phasors):
    return [part for phasor in phasors for part in (phasor.real, phasor.imag)]


def table(header, values, separator=","):
    rows = [separator.join(map(str, [k / 50, *values])) for k in range(5)]
    return "\n".join([header, *rows, ""])


def each(pattern, letters):
    return ",".join(pattern.replace("@", letter) for letter in letters)


def generator(write, header, values, columns=None):
    return read_generator_record(write(table(header, values)), mva=100, kv=20, columns=columns)


POWERS = "P [MW],Q [Mvar]"
THREE = [*polar(*KV * TURNS), 80, 10]


@pytest.mark.parametrize(
    ("header", "values"),
    [
        (
            "Real Voltage [kV],Imag. Voltage [kV],Real Current [A],Imag. Current [A]",
            parts(KV, AMPERES),
        ),
        ("Vr,Vi,Ir [kA],Ii [A]", [*parts(V), AMPERES.real / 1e3, AMPERES.imag]),
        (f"V_im [pu],V_re [pu],{POWERS}", [V.imag, V.real, 80, 10]),
        ("Re(V),Im(V),Re(I) [A],Im(I) [A]", parts(KV, AMPERES)),
        (
            "Voltage real part,Voltage imaginary part,I Mag [A],I Ang [deg]",
            parts(V) + polar(AMPERES),
        ),
        (each("V@ Real [kV],V@ Imag [kV]", "ABC") + f",{POWERS}", [*parts(*KV * TURNS), 80, 10]),
        (each("V@_re,V@_im", "RYB") + f",{POWERS}", [*parts(*KV * TURNS), 80, 10]),
        (each("GEN1_V@ Magnitude [kV],GEN1_V@ Angle [deg]", "RYB") + f",{POWERS}", THREE),
        (each("North 2.U@ [kV],North 2.U@ [deg]", "RST") + f",{POWERS}", THREE),
        (each("@ Phase Voltage Mag,@ Phase Voltage Angle [deg]", "RYB") + f",{POWERS}", THREE),
        (
            each("Dam Phase @ Voltage,Dam Phase @ Voltage Angle [°]", "ABC") + ",Dam MW,Dam Mvar",
            THREE,
        ),
        (each("Korba_@", ["V", "angle [deg]", "P [MW]", "Q [Mvar]"]), [*polar(V), 80, 10]),
        (each("Plant 2 @", ["Vm", "Va [deg]", "P [MW]", "Q [Mvar]"]), [*polar(V), 80, 10]),
        (each("@ Korba", ["V", "angle [deg]", "P [MW]", "Q [Mvar]"]), [*polar(V), 80, 10]),
        ("S_BUS_V1 Mag,S_BUS_V1 Ang [deg],S_BAY_I1 Mag [A],S_BAY_I1 Ang [deg]", polar(V, AMPERES)),
        ("Bus 1 V pu,Bus 1 V angle [deg],Gen 1 #1 MW,Gen 1 #1 Mvar", [*polar(V), 80, 10]),
        (f"V,angle [deg],{POWERS},HV_V,HV_angle [deg],Total [MW]", [*polar(V), 80, 10, 1, 2, 3]),
        (f"'V, kV','angle [deg]',{POWERS}", [*polar(KV), 80, 10]),
    ],
)
def test_generator_headings(write, header, values):
    record = generator(write, f"Time,{header}", values)
    assert_allclose(record.v * np.exp(1j * record.angle), V)
    assert_allclose(record.p + 1j * record.q, S)


@pytest.mark.parametrize(
    "header",
    [
        "Time,G,G,G,G,G\nT,F,VM,VA,IM,IA\nsec,HZ,KV,DEG,A,DEG\n1900-01-01 00:00:00,a,b,c,d,e",
        "Time,G.f,G.v,G.a,L.i,L.a\nType,F,VPM,VPA,IPM,IPA\nSecond,Hz,kV,DEG,Amps,DEG\nTime,,,,,",
        "Export\nTime,G,G,G,G,G\nT,F,VAM,VAA,IAM,IAA\nsec,HZ,KV,DEG,A,DEG",
    ],
)
def test_the_jsis_layout(write, header):
    record = generator(write, header, [60, *polar(KV, AMPERES)])
    assert_allclose(record.time, np.arange(5) / 50)
    assert_allclose(record.v * np.exp(1j * record.angle), V)
    assert_allclose([record.p + 1j * record.q, record.frequency], [[S] * 5, [60] * 5])


def test_a_jsis_table_whose_time_comes_last(write):
    header = "G,G,G,G,Time\nVM,VA,P,Q,T\nKV,DEG,MW,MVAR,sec\na,b,c,d,1900-01-01 00:00:00\n"
    path = write(header + "20,10,80,10,0\n20,10,80,10,0.02\n")
    assert_allclose(read_generator_record(path, mva=100, kv=20).q, [0.1, 0.1])


@pytest.mark.parametrize("stations", [("North_", "South_"), ("PMU1:", "PMU2:"), ("G1 ", "G10 ")])
def test_one_entry_chooses_among_stations(write, stations):
    header = "time," + each("@V,@angle [deg],@P [MW],@Q [Mvar]", stations)
    values = [1, 0, 5, 5, *polar(V), 80, 10]
    with pytest.raises(InputError, match="V may be any of"):
        generator(write, header, values)
    record = generator(write, header, values, f"V={stations[1]}V")
    assert_allclose([record.angle, record.p], [[0.5] * 5, [0.8] * 5])


@pytest.mark.parametrize(
    "header",
    [
        f"Rotor voltage,Rotor angle [deg],{POWERS}",
        f"Negative sequence V,Negative sequence angle [deg],{POWERS}",
        "V,angle [deg],P_A [MW],Q_A [Mvar]",
        "V,angle [deg],Load P [MW],Load Q [Mvar]",
        f"Vr,x,{POWERS}",
    ],
)
def test_other_quantities_are_not_taken_for_the_terminals(write, header):
    with pytest.raises(InputError, match="no column was recognised"):
        generator(write, f"Time,{header}", [1, 0, 80, 10])


@pytest.mark.parametrize(
    ("heading", "meter", "unit"),
    [
        ("Bus 1 V pu", "V_1", "pu"),
        ("Bus 12 PU Volt", "V_12", "pu"),
        ("Bus 1 Volt (kV)", "V_1", "kV"),
        ("Bus 7 kV", "V_7", "kV"),
        ("Voltage magnitude at bus 3 [p.u.]", "V_3", "pu"),
        ("Vm_5", "V_5", "pu"),
        ("V(5)", "V_5", "pu"),
        ("SCADA:U5 [kV]", "V_5", "kV"),
        ("VOLT 101 [NUC-A 21.600]", "V_101", "pu"),
        ("Bus5_P [MW]", "P_5", "MW"),
        ("Bus 5 net injection Mvar", "Q_5", "Mvar"),
        ("Line 4 TO 5 CKT 2 MW From", "P_4_5_2", "MW"),
        ("Line 4 TO 5 CKT 2 Mvar To", "Q_5_4_2", "Mvar"),
        ("Reactive power from bus 4 to bus 5 [pu]", "Q_4_5", "pu"),
        ("Bus 1 V angle", None, None),
        ("Bus 1 Load MW", None, None),
        ("Gen 1 #1 MW", None, None),
        ("Bus 1 Nom kV", None, None),
        ("Line 4 MW", None, None),
        ("Bus 1 V [deg]", None, None),
        ("vre_4", None, None),
    ],
)
def test_network_headings(write, heading, meter, unit):
    record = read_network_record(write(table(f"Time,Q_9 [pu],{heading}", [0.1, 1.04])))
    found = dict(zip(map(str, record.meters), record.units, strict=True))
    assert found == {"Q_9": "pu"} | ({meter: unit} if meter else {})
    assert_allclose(np.sort(record.values[0]), [0.1, 1.04][: len(found)])


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("time,vim_4,vre_4,ire_4_5", [V.imag, V.real, 3]),
        ("time,Bus 4 Real Voltage [pu],Bus 4 Imag. Voltage [%]", [V.real, 100 * V.imag]),
        ("Time,Bus 4,Bus 4\nT,VM,VA\nsec,pu,DEG\nstart,one,two", polar(V)),
    ],
)
def test_a_networks_voltage_phasors(write, header, values):
    record = read_network_record(write(table(header, values)))
    assert list(map(str, record.meters)) == ["V_4"]
    assert_allclose(record.values, 1.02)


@pytest.mark.parametrize("separator", [" ", "   ", ",", "\t", ";"])
def test_names_in_single_quotes(write, separator):
    header = separator.join(["'Time'", "'41|NORTH,  20.0'", "'7|SOUTH  500.'"])
    path = write(table(header, [1.02, 1.05], separator))
    with pytest.raises(InputError, match=r"name buses, but no quantity.*V=\[pu\]"):
        read_network_record(path)
    record = read_network_record(path, columns="V=[pu]")
    assert list(map(str, record.meters)) == ["V_7", "V_41"]
    assert_allclose(record.values[0], [1.05, 1.02])


def flagged(header, *statuses, values="1,0,80,10"):
    rows = zip(*statuses, strict=True)
    return header + "".join(f"\n{k / 50},{','.join(row)},{values}" for k, row in enumerate(rows))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Status", "0", "32768"),
        ("Status", "2048", "16384.0"),
        ("STAT", "0", "-32768"),
        ("STAT", "0", '"32,768"'),
        ("STAT", "0x0800", "0xC000"),
        ("PMU7:Status word", "0000", "8200"),
        ("Status", "0", "8000"),
        ("Status", "4096", "49152"),
        ("North_STAT", "0", "A000"),
        ("Status [hex]", "0h", "4000h"),
        ("Flags", "", "1000000000000000"),
        ("Quality", "Good", "Bad"),
    ],
)
def test_a_frame_that_its_status_marks_is_missing(write, name, good, bad):
    statuses, expected = [good, good, bad, good, good], [1, 1, np.nan, 1, 1]
    path = write(flagged(f"time,{name},V,angle [deg],{POWERS}", statuses))
    with pytest.warns(Notice, match="marks 1 of 5 rows as invalid, from line 4"):
        record = read_generator_record(path, mva=100, kv=20)
    assert_allclose([record.v, record.p / 0.8], [expected] * 2)
    assert_allclose(read_generator_record(path, mva=100, kv=20, columns="status=none").v, 1)
    path = write(flagged(f"time,{name.removeprefix('PMU7:')},V_1,V_2", statuses, values="1,1"))
    with pytest.warns(Notice, match="as invalid"):
        assert_allclose(read_network_record(path).values.T, [expected] * 2)


@pytest.mark.parametrize("cell", ["1", "192", "closed", "4096", "0x0BCF"])
def test_other_flags_lose_nothing(write, cell):
    path = write(flagged(f"time,Status,V,angle [deg],{POWERS}", ["0", cell, "0"]))
    assert_allclose(read_generator_record(path, mva=100, kv=20).v, 1)


def test_a_clock_adrift_is_pointed_out(write):
    path = write(flagged(f"time,Status,V,angle [deg],{POWERS}", ["0", "8192", "0"]))
    with pytest.warns(Notice, match="not synchronised in 1 rows"):
        assert_allclose(read_generator_record(path, mva=100, kv=20).v, 1)


@pytest.mark.parametrize(
    "header",
    [
        "Status_4,V_4,P_4_5 [pu],Status_5,V_5",
        "Bus 4 STAT,V_4,P_4_5 [pu],V_5_status,V_5",
        "Status,V_4,P_4_5 [pu],Status,V_5",
    ],
)
def test_each_status_speaks_for_its_own_device(write, header):
    path = write(f"time,{header}\n0,0,1,1,0,1\n1,32768,1,1,0,1\n2,0,1,1,32768,1\n")
    with pytest.warns(Notice, match="as invalid"):
        record = read_network_record(path)
    assert np.isnan(record.values).tolist() == [[0, 0, 0], [1, 0, 1], [0, 1, 0]]


def test_the_status_of_another_generator_is_ignored(write):
    header = f"time,G1:STAT,G2:STAT,G1:V,G1:angle [deg],{POWERS},G2:x"
    path = write(flagged(header, "000", ["0", "32768", "0"], values="1,0,80,10,7"))
    assert_allclose(read_generator_record(path, mva=100, kv=20).p, 0.8)


@pytest.mark.parametrize(
    ("name", "degrees", "power"),
    [
        ("rectangular", 30, 0.7732 + 0.0464j),
        ("prefixed_ryb", 10, S),
        ("jsis", 10, 0.6823 + 0.1203j),
    ],
)
def test_the_reported_generator_tables(data, name, degrees, power):
    record = read_generator_record(data.parent / "faults" / f"{name}.csv", mva=100, kv=20)
    assert_allclose([record.v, np.degrees(record.angle)], [[1] * 12, [degrees] * 12], rtol=1e-5)
    assert_allclose(record.p + 1j * record.q, power, atol=1e-4)


def test_the_other_reported_tables(data):
    folder = data.parent / "faults"
    assert_allclose(read_network_record(folder / "powerworld_names.csv").values[0], [1.04, 1.01])
    record = read_network_record(folder / "quoted_header.txt", columns="V=[pu]")
    assert [meter.bus for meter in record.meters] == [4101, 4131]
    with pytest.warns(Notice, match="from line 8"):
        record = read_generator_record(folder / "status_invalid.csv", mva=100, kv=20)
    assert np.flatnonzero(np.isnan(record.v)).tolist() == [6]
