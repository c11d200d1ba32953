"""Whole runs against PSS/E's, OpenIPSL's and ANDES's."""

import numpy as np
import pytest

from experiments.peers import andes_runs, openipsl, psse

slow = pytest.mark.slow
QUICK = ("HYGOV",)
# In degrees and pu.
LIMITS = {"delta": 0.2, "v": 1e-3, "omega": 2e-4, "p": 5e-3, "q": 5e-3}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else slow) for name in psse.RUNS]
)
def test_runs_agree_with_psse(data, name):
    limits = LIMITS | {"efd": 5e-3 if name in ("SEXS", "IEEEST") else 0.08}
    if name == "MultiGen line trip":  # a machine swings by 0.49 pu
        limits["p"] = 0.01
    for found in psse.against_psse(data, name):
        if found.quantity != "common angle":  # the integral of the speeds' difference
            assert found.error < limits[found.quantity], (found.quantity, found.unit)


@slow
@pytest.mark.parametrize("name", openipsl.RUNS)
def test_runs_agree_with_openipsl(data, name):
    for found in openipsl.against_openipsl(data, name):
        assert found.error < 0.02 * np.ptp(found.theirs), found.quantity


@slow
def test_a_fault_agrees_with_a_record_from_andes(data):
    for found in andes_runs.against_stored_andes(data):
        assert found.error < 0.005 * np.ptp(found.theirs), found.quantity


@slow
@pytest.mark.parametrize("name", andes_runs.SYSTEMS)
def test_whole_systems_agree_with_andes(name):
    limits = {"delta": 0.2, "omega": 5e-5, "tm": 2e-4, "efd": 0.2}
    for found in andes_runs.against_andes_system(name):
        assert found.error < limits[found.quantity], (found.quantity, found.unit)


@slow
@pytest.mark.parametrize("name", andes_runs.PLANTS)
def test_an_inverter_plant_follows_andes_through_a_dip(name):
    found = {c.quantity: c for c in andes_runs.against_andes_plant(name)}
    assert found["v"].theirs.min() < 0.56
    assert max(c.error for c in found.values()) < 0.02
