"""Other people's systems, with every model that their files hold."""

import warnings

import numpy as np
import pytest

from experiments.peers.andes_runs import andes_cases
from jaxdse.grid import Fault, simulate
from jaxdse.io import load_case

pytestmark = pytest.mark.slow
SHARED = {"savnw": "pypsse/savnw", "case118": "tdcosim/case118", "wecc240": "wecc240/wecc240"}
FROM_ANDES = {
    "ieee14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "wecc_full": ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
}


@pytest.mark.parametrize("name", [*SHARED, *FROM_ANDES])
def test_it_loads_whole_stays_at_rest_and_rides_through_a_fault(request, name):
    if name in SHARED:
        stem = request.getfixturevalue("data") / "psse_pairs" / SHARED[name]
        files = stem.with_suffix(".raw"), stem.with_suffix(".dyr")
    else:
        files = [andes_cases() / file for file in FROM_ANDES[name]]
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        case = load_case(*files)
        fault = Fault(case.best_connected(), 1.0, 1.05, reactance=0.01)
        run = simulate(case, [fault], duration=8, rate=20, step=None)
    omissions = [str(n.message) for n in notices if " held " in str(n.message)]
    assert not omissions

    states, v = np.asarray(run.states), np.abs(run.bus_voltage)
    assert np.abs(states[:20] - states[0]).max() < 1e-6
    assert (v[20] / v[0]).min() < 0.8
    swing = np.asarray(run.delta - run.delta[0])
    assert np.ptp(swing, axis=1).max() < np.pi
    assert np.abs(v[-1] - v[0]).max() < 0.05
