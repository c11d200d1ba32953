"""Users' text stays text, and files are written whole or not at all."""

import csv

import pandas as pd
import pytest

import jaxdse as dse
from jaxdse import report, studies
from jaxdse._files import read_bytes, staged
from jaxdse.report.files import write_comparison
from tests.studies.harness.toy import walk

TABLE = pd.DataFrame({"=name": ["=1+1", "$x_$", "a|b&c"], "value": [-1.5, 2.0, 3.0]})


def test_no_cell_becomes_a_formula_or_markup(tmp_path):
    for suffix in ("csv", "md", "tex"):
        report.save_table(TABLE, tmp_path / f"table.{suffix}")
    rows = list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))
    assert rows[:2] == [["'=name", "value"], ["'=1+1", "-1.5"]]
    assert r"| \$x\_\$ | 2 |" in (tmp_path / "table.md").read_text()
    assert r"a\|b\&c" in (tmp_path / "table.md").read_text()
    assert r"\$x\_\$ & 2 \\" in (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 4])
def test_a_table_that_is_written_in_pieces_is_the_same(tmp_path, monkeypatch, rows):
    table = pd.DataFrame({"=a": ["x", "=1", None, "@y"], "b": [1.5, None, 1e-20, 4]})[:rows]
    monkeypatch.setattr("jaxdse.report.tables._CELLS_AT_ONCE", 4)
    report.save_table(table, tmp_path / "table.csv")
    lines = ["'=a,b", "x,1.5", "'=1,", ",1e-20", "'@y,4.0"]
    assert (tmp_path / "table.csv").read_text().splitlines() == lines[: rows + 1]


@pytest.mark.parametrize("poisoned", [0.0, 1.0])
def test_figures_take_any_name_and_filters_that_all_diverged(tmp_path, poisoned):
    comparison = studies.compare(walk(poisoned), {"$x_$": "ekf", "_=1+1": "ftekf"}, seeds=10)
    write_comparison(comparison, tmp_path)  # as mathematics, "$x_$" is an error
    shown = [text.get_text() for text in report.tracks_figure(comparison).legends[0].get_texts()]
    assert "$x_$" in shown
    assert (
        studies.Comparison.load(tmp_path / "results.json").filters["$x_$"]["diverged"]
        == 10 * poisoned
    )


def test_a_failure_leaves_the_old_files_alone(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(RuntimeError), staged(tmp_path) as scratch:
        (scratch / "a.txt").write_text("new")
        raise RuntimeError
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.txt", "old")]
    with (
        pytest.raises(dse.InputError, match="cannot write there"),
        staged(tmp_path / "a.txt" / "b"),
    ):
        pass
    with pytest.raises(dse.InputError, match="larger than the limit"):
        read_bytes(tmp_path / "a.txt", 2)
