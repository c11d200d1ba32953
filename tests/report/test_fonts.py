"""Names in any script are drawn in a font that has them, or else by number."""

import io
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import jaxdse as dse
from jaxdse.estimate.waveform.phasors import WaveformEstimate
from jaxdse.report import fonts
from jaxdse.report.style import legend, panels
from jaxdse.report.waveform import waveform_figure

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def only_matplotlibs_fonts(monkeypatch):
    manager = font_manager.fontManager
    own = [face for face in manager.ttflist if Path(face.fname).is_relative_to(mpl.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(fonts, "_add_new_fonts", lambda: None)


def install_a_font(path, characters):
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0)), pen.lineTo((500, 700)), pen.lineTo((900, 0)), pen.closePath()
    glyphs = dict.fromkeys([".notdef", "wedge"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict.fromkeys(map(ord, characters), "wedge"))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Wedges", "styleName": "Regular", "psName": "Wedges"})
    builder.setupOS2(), builder.setupPost()
    builder.save(path)
    font_manager.fontManager.addfont(path)


def drawn():
    with panels() as (figure, ((axes,),)):
        axes.plot([0, 1], label="电压 A")
        axes.set_yticks([0, 1], ["母线", "Шина"])
        axes.set_title("电压\t[kV]")
        legend(figure)
    figure.savefig(io.BytesIO(), format="png")
    texts = [*axes.get_yticklabels(), axes.title, *figure.legends[0].get_texts()]
    return [text.get_text() for text in texts]


def test_a_font_that_has_the_characters_is_used(tmp_path):
    install_a_font(tmp_path / "wedges.ttf", "电压母线")
    assert drawn() == ["母线", "Шина", "电压 [kV]", "电压 A"]


def test_without_one_the_words_are_numbered():
    with pytest.warns(dse.Notice, match="#1 for '母线', #2 for '电压'") as notices:
        assert drawn() == ["#1", "Шина", "#2 [kV]", "#2 A"]
    assert len(notices) == 1


def test_a_waveforms_channels_fall_back_on_their_numbers(tmp_path):
    rows = "".join(f"{k / 1000},0,1,2,3\n" for k in range(5))
    (tmp_path / "a.csv").write_text("time,x,电压Ua,电压Ub,电压Uc\n" + rows, "utf-8")
    record = dse.io.read_waveform_record(tmp_path / "a.csv")
    names = [name + end for name in ("vp", "vn", "phase", "frequency") for end in ("", "_sd")]
    table = pd.DataFrame({"time": record.time} | dict.fromkeys(names, np.linspace(0.01, 0.05, 5)))
    estimate = WaveformEstimate(table, "V", 50, False, ())
    assert waveform_figure(estimate, record).axes[0].get_title() == "channels 3, 4, 5"
    install_a_font(tmp_path / "wedges.ttf", "电压")
    assert waveform_figure(estimate, record).axes[0].get_title() == "电压Ua, 电压Ub, 电压Uc"
