import json
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdse as dse
from jaxdse import studies
from jaxdse.studies.harness import seeding
from jaxdse.studies.harness.contenders import contenders
from jaxdse.studies.harness.lineup import line_up
from tests.reference import assert_trees_close
from tests.studies.harness.toy import walk

SAMPLES = Path(__file__).parents[2] / "samples"


def test_scores_and_paired_intervals_match_a_loop_over_seeds():
    scenario, seeds = walk(poisoned=0.3), 10
    result = studies.compare(scenario, seeds=seeds)
    trials = seeding.trials(scenario, 0, seeding.Purpose.SCORING, np.arange(seeds))
    held = np.isfinite(trials.y).all(axis=(1, 2))
    rmse = {}
    for name, estimator in scenario.estimators().items():
        out = dse.run_batch(
            estimator.filter, scenario.model, dse.Gaussian([0], [[1]]), trials.y[held]
        )
        rmse[name] = np.sqrt(np.mean((out.mean - trials.state[held]) ** 2, axis=(1, 2)))
        entry = result.filters[name]
        assert entry["diverged"] == seeds - held.sum() > 0
        assert entry["rmse"]["x"] == pytest.approx(rmse[name].mean())
        assert entry["standard_error"]["rmse"]["x"] == pytest.approx(stats.sem(rmse[name]))
    gap = result.differences["ekf"]["ftekf"]["rmse"]["x"]
    expected = stats.ttest_rel(rmse["ekf"], rmse["ftekf"]).confidence_interval()
    assert (gap["low"], gap["high"]) == pytest.approx(expected)


def test_the_chunk_size_changes_nothing():
    whole, pieces = (studies.compare(walk(), seeds=19, memory=memory) for memory in (256, 0.012))
    assert len(list(seeding.chunks(walk(), 19, 0.012))) > 2
    assert_trees_close(
        (whole.filters, whole.details.curves), (pieces.filters, pieces.details.curves)
    )
    assert whole.filters["ekf"]["nees"] == pytest.approx(1, abs=0.15)


def test_tuning_and_scoring_share_no_trial():
    streams = seeding.Purpose.SCORING, seeding.Purpose.TRAINING, seeding.Purpose.HELD_OUT
    ys = np.concatenate([seeding.trials(walk(), 0, stream, np.arange(10)).y for stream in streams])
    assert len(np.unique(ys[:, 0])) == len(ys)


def test_tuning_all_alike_closes_the_gap_to_a_mistuned_filter():
    result = studies.compare(walk(), settings={"ekf:Q": 0.01}, seeds=10, tune=True, steps=40)
    best = studies.compare(walk(), seeds=10).filters["ekf"]["rmse"]["x"]
    for entry in result.filters.values():
        assert entry["rmse"]["x"] == pytest.approx(best, rel=0.05)
    assert set(result.filters["ftekf"]["parameters"]) == {
        "Q",
        "R",
        "fading_mean",
        "fading_variance",
    }


def test_a_tuned_file_reaches_the_filter_that_it_was_made_for(tmp_path):
    fit = studies.tune(walk(), "ftekf", free="fading_mean", loss="error", steps=20, held_out=10)
    assert fit.held_out["after"]["rmse"]["x"] < 0.8 * fit.held_out["before"]["rmse"]["x"]
    fit.save(tmp_path / "tuned.json")
    loaded = studies.compare(walk(), seeds=10, tuned=tmp_path / "tuned.json")
    assert loaded.filters == studies.compare(walk(), seeds=10, settings=fit.parameters).filters


def test_results_come_back_from_their_file(tmp_path):
    result = studies.compare(walk(), seeds=10)
    result.save(tmp_path / "results.json")
    loaded = studies.Comparison.load(tmp_path / "results.json")
    assert (loaded.filters, loaded.differences) == (result.filters, result.differences)
    assert loaded.table().equals(result.table())


def test_the_stored_sample_loads():
    loaded = studies.Comparison.load(SAMPLES / "results_format_1.json")
    stored = json.loads((SAMPLES / "results_format_1.json").read_text())["filters"]
    tidy = loaded.tidy().set_index(["filter", "metric", "quantity"])
    assert tidy.value["ftekf", "mae", "delta"] == stored["ftekf"]["mae"]["delta"]
    assert list(loaded.table()["filter"]) == ["ekf", "ftekf"]
    assert len(loaded.against("ekf")) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filters": ["efk"]}, "Did you mean 'ekf'"),
        ({"filters": ["ekf", "ekf"]}, "Two filters"),
        ({"filters": {"mine": 3}}, "must be a Filter"),
        ({"filters": "nowhere.py:mine"}, "no such file"),
        ({"settings": {"fading_men": 1}}, "Did you mean 'fading_mean'"),
        ({"settings": {"ekf:fading_mean": 1}}, "Unknown parameter"),
        ({"settings": {"fading_mean": "half"}}, "must be a number"),
        ({"seeds": 0}, "positive"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(dse.InputError, match=message):
        studies.compare(walk(), **{"seeds": 10} | options)


def test_a_fault_in_a_users_file_is_placed(tmp_path):
    (tmp_path / "mine.py").write_text("import jaxdse\n\nmine = jaxdse.efk()\n")
    with pytest.raises(dse.InputError, match=r"mine.py, line 3: AttributeError"):
        studies.compare(walk(), f"{tmp_path / 'mine.py'}:mine")


def test_any_named_filter_enters_any_study():
    scores = studies.compare(walk(), "ekf,iterated-ekf", seeds=10).filters
    assert scores["iterated-ekf"]["rmse"] == pytest.approx(scores["ekf"]["rmse"])


def test_a_users_rule_and_filter_meet_the_studys_own_terms():
    scenario = studies.scenario("forecast", "IEEE14", "wrong-holt")
    entries = {"own": "ekf", "rule": dse.parts.Kalman, "filter": dse.holt_ekf}
    own, *others = contenders(scenario, entries).values()
    assert all(eqx.tree_equal(own, other) for other in others)


def test_what_was_set_while_tuning_comes_with_the_fit():
    options = {"settings": {"fading_variance": 0.3}, "free": "fading_mean", "held_out": 10}
    fit = studies.tune(walk(), "ftekf", loss="error", steps=20, **options)
    assert eqx.tree_equal(
        line_up(walk(), "ftekf", None, None, {}, fit).estimators["ftekf"].filter, fit.filter
    )


@pytest.mark.slow
def test_a_study_of_ones_own_sees_a_changed_variable_and_may_have_a_vague_prior():
    offset = 0.0

    class Trend(studies.Scenario):
        def trial(self, key):
            state = jnp.column_stack([self.time, jnp.ones(6)])
            return studies.Trial(
                dse.Gaussian([0, 0], 1e16 * np.eye(2)), state[:, :1] + offset, None, state
            )

        def quantities(self, x, u):
            return {"level": x[:1]}

    model = dse.Model(lambda x, u: x.at[0].add(x[1]), lambda x, u: x[:1], np.eye(2), [[1]])
    scenario, filters = Trend(model, jnp.arange(6.0)), {"ekf": dse.ekf()}

    def errors():
        compared = studies.compare(scenario, filters, seeds=1).filters["ekf"]
        swept = studies.sweep(scenario, {"Q": [1.0]}, filters, seeds=1).cells[0]["scores"]
        return [entry["rmse"]["level"] for entry in (compared, swept)]

    assert errors() == pytest.approx([0, 0], abs=1e-6)
    offset = 2.0
    assert errors() == pytest.approx([2, 2])
