"""Raw revisions 29 to 31, against the same networks in revisions 32 and 33."""

import re
import warnings
from importlib.util import find_spec
from pathlib import Path

import pytest

from jaxdse import InputError, Notice
from jaxdse.grid.network.case_format import case_to_toml
from jaxdse.io.cases import load_case

NEW, OLD = "three_winding.raw", "revision_30.raw"
HEADER = "0, 100.00 / PSS/E-30.3    MON, JAN 05 2009  10:00"
TITLE = "Two machines on one bus, and a three-winding transformer"
SHUNT = "3,1,1.05,0.95,0,100.0,'            ',10.0,2,10.0"


def network(path):
    """The case without its machines, as text, and the notices about it."""
    with warnings.catch_warnings(record=True, action="always") as notices:
        case = load_case(path).without_controls()
    text = case_to_toml(case).split("\n[machine")[0].strip()
    return text, [str(notice.message).split(": ", 1)[1] for notice in notices]


def rewritten(text, revision):
    """A file of revision 32 or 33 in an older one, by the layouts in MATPOWER's psse_parse."""
    head, first, second, body = text.split("\n", 3)
    parts = re.split(r"(?m)^ *0 */.*\n", body)
    buses, loads, fixed, units, branches, transformers, areas = (
        [line.split(",") for line in part.splitlines()] for part in parts[:7]
    )
    switched = [line.split(",") for line in parts[16].splitlines()]
    switched = [[*s[:2], *s[4:7], *s[7 + (revision == 29) :]] for s in switched if int(s[3])]
    loads = [load[:12] for load in loads]
    if revision == 31:
        buses = [bus[:9] for bus in buses]
        sections = [buses, loads, fixed, units, branches, transformers, areas, *[[]] * 9, switched]
    else:
        for bus in buses:
            own = [shunt for shunt in fixed if int(shunt[0]) == int(bus[0]) and int(shunt[2])]
            shunt = [str(sum(float(shunt[k]) for shunt in own)) for k in (3, 4)]
            bus[:] = [*bus[:4], *shunt, *bus[4:6], *bus[7:9], bus[6]]
        units = [unit[:26] for unit in units]
        branches = [branch[:14] + branch[15:] for branch in branches]
        sections = [buses, loads, units, branches, transformers, areas, [], [], switched, *[[]] * 7]
    header = head.split("/")[0].split(",")
    lines = [",".join([*header[:2], str(revision), *header[3:]]), first, second]
    for section in sections:
        lines += [*map(",".join, section), "0"]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("revision", [29, 30, 31])
@pytest.mark.parametrize(
    "name",
    [
        "psse_pairs/gridpack/kundur-twoarea_v33.raw",
        "andes:ieee14/ieee14.raw",
        "andes:nordic44/N44_BC.raw",
        "andes:wscc9/wscc9_3wxfr.raw",
    ],
)
def test_other_peoples_networks_are_the_same_in_an_old_revision(request, tmp_path, name, revision):
    if name.startswith("andes:"):
        source = Path(find_spec("andes").origin).parent / "cases" / name.removeprefix("andes:")
    else:
        source = request.getfixturevalue("data") / name
    text = source.read_text(encoding="latin-1")
    (tmp_path / "new.raw").write_text(text)
    (tmp_path / "old.raw").write_text(rewritten(text, revision))
    assert network(tmp_path / "old.raw") == network(tmp_path / "new.raw")


@pytest.mark.parametrize(
    "change",
    [
        (),
        (",", " "),
        (HEADER, "0, 100.00, 30 / PSS(tm)E-30 RAW created by rawd30"),
        (HEADER, "0, 100.00 / PSS(R)E-33.4"),
        (HEADER, "0, 100.00"),
        (TITLE, "JULY 15, 2004"),
        (TITLE, "1 2 2004 PEAK", HEADER, "0, 100.00"),
        (SHUNT, "3,1,1.05,0.95,0,,,10.0,2,10.0"),
        ("E-30.3", "E-29.0", SHUNT, "3,1,1.05,0.95,0,'            ',10.0,1,20.0"),
        ("E-30.3", "E-29.0", SHUNT, "3,1,1.05,0.95,0,'12',10.0,1,20.0"),
        (HEADER, "0, 100.00", SHUNT, "3,1,1.05,0.95,0,'VSC A',10.0,1,20.0"),
    ],
)
def test_the_sample_is_the_same_however_it_shows_its_revision(edited, change):
    expected, _ = network(edited(NEW, "1, 50.00", "1, 60.00"))
    found, notices = network(edited(OLD, *change))
    assert found == expected
    assert "60 Hz is assumed" in notices.pop()
    assert notices == ["line 1 names no revision, so the file is read as one of 29 or 30."] * (
        "0, 100.00" in change
    )


def test_the_notice_about_the_frequency_shows_a_line_that_works(samples, edited):
    with pytest.warns(Notice) as notices:
        load_case(samples / OLD)
    line = re.search(r"begin the file with (.*)\.$", str(notices[0].message))[1]
    assert network(edited(OLD, HEADER, line)) == network(edited(NEW))


@pytest.mark.filterwarnings("ignore::jaxdse.Notice")
def test_an_old_file_that_is_cut_before_its_last_equipment_is_refused(samples, tmp_path):
    lines = (samples / OLD).read_text().splitlines(keepends=True)
    for count in range(1, lines.index(SHUNT + "\n") + 2):
        (tmp_path / "cut.raw").write_text("".join(lines[:count]))
        with pytest.raises(InputError, match=r"cut\.raw, line \d+: the file is cut short"):
            load_case(tmp_path / "cut.raw")


@pytest.mark.filterwarnings("ignore::jaxdse.Notice")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("E-30.3", "E-27.1"), "revision 27 cannot be read"),
        ((HEADER, "0, 100.00, 33"), "this ends the generator data, but the end of the fixed shunt"),
        (("0.0,15.0", "0.0,1s.0"), "line 8: a bus needs"),
        (("BEGIN VSC DC LINE DATA", "\n'LINK',1,0.7"), "vsc dc line data cannot be modelled"),
    ],
)
def test_bad_old_files_are_refused(edited, change, message):
    with pytest.raises(InputError, match=message):
        load_case(edited(OLD, *change))
