"""Salient poles, and exponential saturation, from a machine file to estimates and a fit."""

import numpy as np
import pytest

from jaxdse import estimate, grid, io
from tests.generator_records import measured

pytestmark = pytest.mark.slow
SALIENT = {"mva": 200, "frequency": 60, "H": 3.2, "Xd": 1.1, "Xq": 0.7, "Xd1": 0.3, "Td01": 6}
SALIENT |= {"Xl": 0.12, "Xd2": 0.2, "Xq2": 0.2, "Td02": 0.05, "Tq02": 0.08, "S10": 0.1, "S12": 0.35}


@pytest.mark.parametrize(
    ("machine", "is_fitted"),
    [
        (grid.GENSAL(**SALIENT), True),
        (grid.GENSAE(**SALIENT), False),
        (grid.GENROE(**SALIENT, Xq1=0.5, Tq01=0.6), False),
    ],
)
def test_a_machine_is_followed_and_fitted(machine, is_fitted, tmp_path):
    case = grid.bundled("wscc9").with_device(2, machine)
    run = grid.simulate(case, [grid.Fault(7, 1.004, 1.087, 0.05)], duration=5, rate=60)
    record = measured(*(np.asarray(run[f"{x}_2"]) for x in ("v", "theta", "p", "q")), rate=60.0)
    io.save_machine(machine, tmp_path / "m.toml")
    found = estimate.estimate_generator(record, tmp_path / "m.toml", smooth=True)
    assert np.median(np.abs(found.mean["delta"] - run["delta_2"])) < 2e-3
    assert np.median(np.abs(found.mean["efd"] - run["efd_2"])) < 0.1
    if is_fitted:
        fitted = estimate.calibrate(record, machine.replace(H=3.9, Xd1=0.25), ["H", "Xd1"]).machine
        np.testing.assert_allclose([fitted.H, fitted.Xd1], [3.2, 0.3], rtol=0.05)
