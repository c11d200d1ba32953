import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdse import InputError
from jaxdse.io import read_generator_record
from tests.io.comtrade.files import configuration, samples, wave

TIME = np.arange(90) / 30
VOLTAGE = (1 - 0.01 * TIME) * np.exp(1j * (2.9 + 0.3 * TIME))
POWER = 0.8 + 0.1j * TIME
KV, MVA = 230, 900
VOLTS = VOLTAGE * KV * 1e3 / 3**0.5
AMPERES = (POWER / VOLTAGE).conj() * MVA * 1e3 / (3**0.5 * KV)
# Each channel's name, phase, unit and values.
LAYOUTS = {
    "polar, by the standard's marks": [
        ("Bus 5", "+m", "V", abs(VOLTS)),
        ("Bus 5", "+a", "deg", np.angle(VOLTS, deg=True)),
        ("Unit 1", "+m", "A", abs(AMPERES)),
        ("Unit 1", "+a", "deg", np.angle(AMPERES, deg=True)),
    ],
    "rectangular": [
        ("Bus 5", "Pr", "kV", VOLTS.real / 1e3),
        ("Bus 5", "Pi", "kV", VOLTS.imag / 1e3),
        ("Unit 1", "Pr", "A", AMPERES.real),
        ("Unit 1", "Pi", "A", AMPERES.imag),
    ],
    "by names": [
        ("V", "", "kV", KV * abs(VOLTAGE)),
        ("V angle", "", "rad", np.angle(VOLTAGE)),
        ("P", "", "MW", MVA * POWER.real),
        ("Q", "", "Mvar", MVA * POWER.imag),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_phasors_in_a_comtrade_record(write, layout):
    lines, counts = ["station,pmu,1999", "4,4A,0D"], []
    for k, (name, phase, unit, values) in enumerate(LAYOUTS[layout], 1):
        step = abs(values).max() / 90_000
        lines.append(f"{k},{name},{phase},,{unit},{step:.12g},0,0,-99999,99999,1,1,P")
        counts.append(np.rint(values / step))
    lines += ["60", "1", "30,90", *["01/01/2020,00:00:00.000000"] * 2, "ASCII", "1"]
    write(samples(TIME * 1e6, np.column_stack(counts)), "phasors.dat")
    record = read_generator_record(write("\n".join(lines), "phasors.cfg"), mva=MVA, kv=KV)
    assert_allclose(record.v * np.exp(1j * record.angle), VOLTAGE, atol=1e-4)
    assert_allclose(record.p + 1j * record.q, POWER, atol=1e-4)


def test_waveforms_are_refused(write):
    time = np.arange(400) / 1000
    write(samples(time * 1e6, wave(time)), "wave.dat")
    with pytest.raises(InputError, match="holds waveforms"):
        read_generator_record(write(configuration([(1000, 400)]), "wave.cfg"), mva=MVA, kv=KV)
