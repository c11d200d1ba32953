import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdse as dse
from jaxdse.models.three_phase import clarke, sequence_components, three_phase_state
from jaxdse.studies.harness.estimators import Trial
from jaxdse.studies.harness.lineup import scenario
from jaxdse.studies.sync.baselines import Clock, DsogiPll, sliding_dft

TIME = np.arange(2000) / 2000
CLOCK = Clock(jnp.asarray(TIME), jnp.asarray(2000.0), jnp.asarray(50.0))
PHASORS = np.array([1, 1.2, 0.8]) * np.exp(1j * np.radians([20, -100, 140]))
dft = jax.jit(sliding_dft, static_argnames="lead")


def wave(frequency):
    """The phases, and the true states."""
    turned = np.exp(2j * np.pi * frequency * TIME)[:, None] * PHASORS
    states = np.array([three_phase_state(row, frequency, 2000) for row in turned])
    return np.sqrt(2) * turned.real, states


@pytest.fixture
def record(tmp_path):
    table = pd.DataFrame(100 * wave(50.05)[0], columns=["Va", "Vb", "Vc"])
    table.assign(time=TIME).to_csv(tmp_path / "record.csv", index=False)
    return tmp_path / "record.csv"


def test_the_dft_is_numpys_and_is_causal():
    y = np.random.default_rng(0).normal(size=(2000, 2))
    bin_1 = np.fft.fft(y[961:1001], axis=0)[1] / 20 * np.exp(2j * np.pi * 39 / 40)
    np.testing.assert_allclose(dft(CLOCK, y, 1.0)[1000, :4], bin_1.view(float), atol=1e-6)


def test_the_dft_with_known_factors_and_gaps():
    (phases, states), rng = wave(50), np.random.default_rng(0)
    factors = rng.uniform(size=(2000, 2))
    y = np.where(rng.uniform(size=factors.shape) < 0.3, np.nan, factors * clarke(phases))
    np.testing.assert_allclose(dft(CLOCK, y, factors)[100:], states[100:], atol=1e-5)


def test_the_centred_dft_has_no_lag():
    phases, states = wave(50.2)
    centred, causal = (dft(CLOCK, clarke(phases), 1.0, lead=lead) for lead in (0.5, 0.0))
    centred, causal, true = (
        sequence_components(x[50:-50], 2000) for x in (centred, causal, states)
    )
    assert np.abs(np.sin(centred["thetap"] - true["thetap"])).max() < 1e-3
    assert np.abs(np.sin(causal["thetap"] - true["thetap"])).min() > 1e-2
    np.testing.assert_allclose(centred["frequency"], 50.2, atol=1e-3)


def test_the_pll_locks_off_nominal_through_gaps():
    phases, states = wave(51.5)
    y = np.where(np.random.default_rng(0).uniform(size=(2000, 1)) < 0.3, np.nan, clarke(phases))
    out = DsogiPll(CLOCK, 0.5)(Trial(dse.Gaussian(np.zeros(5), np.eye(5)), y / 2, None), ())
    np.testing.assert_allclose(out.mean[1500:], states[1500:], atol=1e-5)


def test_the_printed_phases_are_a_negative_sequence():
    for order, sizes in {"positive": (1, 0.1155), "printed": (0.1155, 1)}.items():
        found = sequence_components(scenario("sync", order=order).x0, 2400)
        assert (found["vp"], found["vn"]) == pytest.approx(sizes, abs=1e-4)


def test_scores_of_a_known_error():
    built = scenario("sync")
    trial = built.trial(jax.random.key(0))
    mean = trial.state * np.array([[1.02] * 4 + [1]]) + np.eye(5)[4:] * 2 * np.pi * 0.005 / 2400
    scores = jax.jit(lambda out: built.scores(out, trial))(dse.Result(None, mean=mean))["accuracy"]
    assert scores == pytest.approx({"tve_median": 2, "tve_p95": 2, "fe_median": 5, "fe_p95": 5})


def test_the_command_on_a_record(cli, record):
    options = "--case record --filters tracker --seeds 2 --set fading=none --set dropout=0.3"
    finished = cli("compare", "sync", "--record", record, *options.split())
    assert finished.status == 0 and "tve_median [%]" in finished.stdout
    entry = json.loads(Path("jaxdse-compare/results.json").read_text())["filters"]["tracker"]
    assert entry["accuracy"]["tve_median"] < 0.05 and entry["diverged"] == 0
    assert Path("jaxdse-compare/accuracy.png").exists()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"case": "record"}, "give --record FILE"),
        ({"record": "x.csv"}, "is for --case record"),
        ({"case": "record", "record": "x.csv", "start": "known"}, "for the synthetic cases"),
        ({"system": "wscc9"}, "takes no system"),
        ({"fading": "beta"}, "Unknown fading"),
    ],
)
def test_refusals(choices, message):
    with pytest.raises(dse.InputError, match=message):
        scenario("sync", **choices)


def test_tuning_states_the_confounding(record):
    for choices in (
        {"settings": {"start": "unknown"}},
        {"case": "record", "settings": {"record": record}},
    ):
        with pytest.raises(dse.InputError, match=r"confounded.*known amplitude.*fading family"):
            dse.studies.tune("sync", "ftekf", **choices)
    for start, name, footing in (
        ("known", "ftekf", "known amplitude"),
        ("unknown", "ftekf-uniform", "fading family"),
    ):
        built = scenario("sync", start=start)
        estimator = built.estimators()[name]
        with pytest.warns(dse.Notice, match=f"confounded.*{footing}"):
            built.check_tuning(estimator, estimator.free(), "nll")


@pytest.mark.slow
def test_the_papers_first_case():
    result = dse.studies.compare("sync", "ftekf,rftekf,rftekf-repaired", seeds=100)
    ftekf, published, exact = (entry["rmse"] for entry in result.filters.values())
    assert published["x1"] < 0.003 and published["x2"] < 0.005
    for state in ("x1", "x2"):
        assert exact[state] <= published[state] < ftekf[state] / 5
    assert not any(entry["diverged"] for entry in result.filters.values())


@pytest.mark.slow
def test_a_family_tells_the_mean_without_the_amplitude():
    settings = {"start": "unknown", "true_mean": 0.8, "fading_mean": 0.3}
    with pytest.warns(dse.Notice):
        fit = dse.studies.tune("sync", "ftekf-uniform", settings=settings, steps=100)
    assert fit.parameters["fading_mean"] == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
def test_the_field_records(data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    from waveform_records import records, scores

    conditions = {
        "intact": (("none",), ("tracker",)),
        "dropped": (("none", 1, 0.3), ("tracker",)),
        "fading": (("uniform",), ("ftekf-repaired", "dft", "pll")),
    }
    table = pd.DataFrame(row for item in records() for row in scores(*item, conditions, seeds=2))
    assert table["record"].nunique() == 15 and not table["diverged"].any()
    medians = table.groupby(["condition", "filter"])["tve_median"].median()
    assert medians["intact", "tracker"] < 0.1 and medians["dropped", "tracker"] < 0.2
    faded = medians["fading"]
    assert faded["ftekf-repaired"] < min(2.5, faded["dft"], faded["pll"])
