import numpy as np
import pytest

import jaxdse as dse
from jaxdse import studies
from jaxdse.report.unknown_inputs import figures, tables

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": "realistc"}, "Did you mean 'realistic'"),
        ({"generator": 40}, "Unknown generator"),
        ({"measurements": 4}, "3, 5"),
        ({"trip": "25"}, "FROM-TO"),
        ({"case": "torque-step", "fault": 3}, "belong to the case fault"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(dse.InputError, match=message):
        studies.scenario("unknown-inputs", **settings)


@slow
def test_smoothing_a_random_walk_beats_ckf_ui_tenfold_under_realistic_noise():
    filters, settings = ["ckf-ui", "random-walk-smoothed"], {"noise": "realistic"}
    result = studies.compare(
        "unknown-inputs", filters, case="torque-step", settings=settings, seeds=10
    )
    published, smoothed = (result.filters[name]["rmse"] for name in filters)
    assert published["tm"] > 10 * smoothed["tm"] and published["efd"] > 10 * smoothed["efd"]
    assert published["alpha"] < 2e-3
    assert set(figures(result)) == {"inputs"}


@slow
def test_all_sixteen_generators_are_estimated_in_one_batch_without_speed():
    settings = {"noise": "realistic", "generator": "all", "speed": "none"}
    result = studies.compare("unknown-inputs", ["random-walk-smoothed"], settings=settings, seeds=1)
    table = tables(result)["generators"]
    assert len(table) == 16 and np.all(table["delta"] < 2e-3)
    with pytest.raises(dse.InputError, match="'tm' cannot be seen"):
        studies.compare("unknown-inputs", ["ukf-ui"], settings=settings, seeds=1)
