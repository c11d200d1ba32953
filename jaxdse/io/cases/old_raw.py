"""The records of raw revisions 29 to 31, rewritten as those of revision 33."""

from jaxdse.io.cases.raw_records import Line

OLD_REVISIONS = (29, 30, 31)
# Up to revision 30, a bus holds its own shunt, and the switched shunts come earlier.
EARLY_SECTIONS = (
    *("BUS", "LOAD", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC"),
    *("VSC DC LINE", "SWITCHED SHUNT", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
)
_BRANCH_FIELDS = 14  # up to the status, after which the revisions differ


def _picked(line: Line, *sources: int | str) -> Line:
    """A record of this line's fields, by position, and of fixed texts."""
    return Line(line.number, [line.text(k) if isinstance(k, int) else k for k in sources])


def _switched_shunt(line: Line, revision: int) -> Line:
    # Revision 29 has a device's name where later ones have a percentage, and the name after it.
    # A file that names no revision counts as 30, so there the record's own shape must decide.
    has_name_first = line.value(5) is None and line.value(6) is not None
    initial = 6 if revision == 29 or has_name_first else 7
    steps = range(initial, len(line.fields))
    return _picked(line, 0, 1, "0", "1", 2, 3, 4, "100", " ", *steps)


def upgraded(sections: dict[str, list[Line]], revision: int) -> dict[str, list[Line]]:
    shunts = sections.get("SWITCHED SHUNT", [])
    changed = {
        "BRANCH": [Line(n, fields[:_BRANCH_FIELDS]) for n, fields in sections.get("BRANCH", [])],
        "SWITCHED SHUNT": [_switched_shunt(line, revision) for line in shunts],
    }
    if revision <= 30:
        buses = sections.get("BUS", [])
        with_shunt = [bus.filled({4: 0, 5: 0}) for bus in buses if bus.value(4) or bus.value(5)]
        changed["BUS"] = [_picked(bus, 0, 1, 2, 3, 6, 7, 10, 8, 9) for bus in buses]
        changed["FIXED SHUNT"] = [_picked(bus, 0, "1", "1", 4, 5) for bus in with_shunt]
    return sections | changed
