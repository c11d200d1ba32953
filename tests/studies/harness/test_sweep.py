from pathlib import Path

import pytest

import jaxdse as dse
from jaxdse import studies
from jaxdse.report import sweep_figure
from jaxdse.studies.harness import sweep_cells as cells
from tests.reference import assert_trees_close
from tests.studies.harness.toy import walk

OVER = {"fading_mean": [0.6, 0.8, 1.0], "Q": [0.5, 2]}


def test_a_cell_is_a_comparison_on_the_same_seeds():
    sweep = studies.sweep(walk(), OVER, seeds=10)
    assert len(sweep.cells) == 12
    for cell in sweep.cells[5:7]:
        alone = studies.compare(walk(), settings=cell["values"], seeds=10)
        assert_trees_close(cell["scores"], alone.filters[cell["filter"]])
    assert list(sweep.tidy())[:3] == ["fading_mean", "Q", "filter"]
    assert len(sweep_figure(sweep).axes[0].containers) == 4


def test_a_killed_sweep_resumes_and_repeats_no_finished_cell(tmp_path, monkeypatch):
    calls, scores = [], cells._scores

    def dying(*args):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return scores(*args)

    expected = studies.sweep(walk(), OVER, "ftekf", seeds=10)
    monkeypatch.setattr(cells, "_CELLS_AT_ONCE", 2)
    monkeypatch.setattr(cells, "_scores", dying)
    journal = tmp_path / "sweep.json"
    with pytest.raises(KeyboardInterrupt):
        studies.sweep(walk(), OVER, "ftekf", seeds=10, journal=journal)
    assert len(studies.Sweep.load(journal).cells) == 4
    resumed = studies.sweep(walk(), OVER, "ftekf", seeds=10, journal=journal)
    assert len(calls) == 4
    assert list(resumed.tidy().value) == pytest.approx(list(expected.tidy().value))

    stored = journal.read_bytes()
    with pytest.raises(dse.InputError, match="another sweep: its seeds is 10, not 11"):
        studies.sweep(walk(), OVER, "ftekf", seeds=11, journal=journal)
    assert journal.read_bytes() == stored


def test_the_stored_sample_loads_and_resumes(tmp_path, monkeypatch):
    journal = tmp_path / "sweep.json"
    journal.write_bytes((Path(__file__).parents[2] / "samples/sweep_format_1.json").read_bytes())
    stored = studies.Sweep.load(journal)
    monkeypatch.delattr(cells, "_scores")
    resumed = studies.sweep(
        "fading", {"fading_mean": [0.4, 0.5]}, "ftekf", seeds=4, journal=journal
    )
    assert resumed.tidy().equals(stored.tidy())
    assert set(stored.tidy().fading_mean) == {0.4, 0.5}


@pytest.mark.parametrize("over", [{}, {"Q": []}, {"Q": 3}, dict.fromkeys("abc", tuple(range(50)))])
def test_a_bad_grid_is_refused(over):
    with pytest.raises(dse.InputError, match="sweep"):
        studies.sweep(walk(), over)
