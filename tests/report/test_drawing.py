"""A figure that another process saves is the figure, and nothing that happens there is lost."""

import multiprocessing
import os
import time

import pytest

import jaxdse as dse
from jaxdse.report import drawing
from jaxdse.report.style import panels, save_figure


def figure(title="A line"):
    with panels(size=(2, 1)) as (made, axes):
        axes[0, 0].plot([0, 1])
        axes[0, 0].set_title(title)
    return made


@pytest.mark.parametrize("cores", [1, 2])
def test_the_files_are_those_of_save_figure(tmp_path, monkeypatch, cores):
    monkeypatch.setattr(drawing, "usable_cores", lambda: cores)
    save_figure(figure(), tmp_path / "here.png")
    with drawing.in_background() as save:
        save(figure(), tmp_path / "there")
    assert (tmp_path / "there.png").read_bytes() == (tmp_path / "here.png").read_bytes()
    assert (tmp_path / "there.pdf").read_bytes().startswith(b"%PDF")


def test_notices_and_errors_reach_the_user(tmp_path):
    with pytest.warns(dse.Notice, match="No installed font"), drawing.in_background() as save:
        save(figure("\U000f0123"), tmp_path / "private.png")
    with pytest.raises(dse.InputError, match="cannot write"), drawing.in_background() as save:
        save(figure(), tmp_path / "private.png" / "inside.png")


def test_a_process_that_hangs_is_replaced(tmp_path, monkeypatch):
    ours = os.getpid()

    def hanging(*args):
        time.sleep(600 * (os.getpid() != ours))
        save_figure(*args)

    monkeypatch.setattr(drawing, "save_figure", hanging)
    monkeypatch.setattr(drawing, "_PATIENCE", 0.1)
    with drawing.in_background() as save:
        save(figure(), tmp_path / "late.png")
    assert (tmp_path / "late.png").exists()
    assert not multiprocessing.active_children()
