import codecs

import pytest

from jaxdse import InputError, grid
from jaxdse.io import load_plant
from jaxdse.io.cases.plant_file import PlantFile
from tests.plant_records import KUNDUR_DYR

RATINGS = {"mva": 900, "frequency": 60}
CHANGES = {"H": 7.25, "Xd1": 0.31, "exciter.KA": 14.5, "governor.T3": 6.5}
OTHER_UNIT = "2 'GENROU' 1 8.0 0.03 0.4 0.05 6.5 0.0 1.8 1.7 0.3 0.55 0.25 0.06 0 0 / Südwerk\n"


def revised(text):
    for old, new in {" 6.5 ": " 7.25 ", " 0.3 ": " 0.31 ", "20.0": "14.5", "7.0": "6.5"}.items():
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_only_the_fitted_numbers_change(tmp_path, mark, encoding, line_end):
    def saved(text):
        return mark + (OTHER_UNIT + text).replace("\n", line_end).encode(encoding)

    (path := tmp_path / "unit.dyr").write_bytes(saved(KUNDUR_DYR.read_text()))
    plant = load_plant(path, 1, **RATINGS)
    PlantFile(path, "1").save_revised(plant, plant.replace(CHANGES), tmp_path / "new.dyr")
    assert (tmp_path / "new.dyr").read_bytes() == saved(revised(KUNDUR_DYR.read_text()))


def test_a_case_is_revised_as_a_case(tmp_path):
    plant = load_plant("ne39", 30)
    PlantFile("ne39", "30").save_revised(plant, plant.replace({"H": 5.0}), tmp_path / "new.toml")
    assert load_plant(tmp_path / "new.toml", 30).values() == plant.values() | {"H": 5.0}
    assert load_plant(tmp_path / "new.toml", 31).values() == load_plant("ne39", 31).values()


@pytest.mark.parametrize(
    ("transformer", "words"), [((0.3, 12), "not in per cent"), ((0.12, 0.003), "R first")]
)
def test_an_unlikely_transformer_is_refused(transformer, words):
    with pytest.raises(InputError, match=words):
        grid.Plant(grid.bundled("ne39").unit(30), transformer)


def test_an_unknown_parameter_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"exciter\.KA"):
        load_plant(KUNDUR_DYR, **RATINGS).replace({"KA": 1})
