"""What must hold of a record and its case before the voltages can be estimated."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxdse._errors import InputError, listed
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch
from jaxdse.io.records.network import Meter, NetworkRecord
from jaxdse.models.network_meters import observability

MAX_BUSES = 1000  # a scan costs the cube of it
MAX_ESTIMATES = 50_000_000  # scans times buses
LEAST_IMPEDANCE = 1e-5  # pu


def check_size(record: NetworkRecord, case: Case) -> None:
    if len(case.buses) > MAX_BUSES:
        raise InputError(f"{case.name} has {len(case.buses)} buses; the limit is {MAX_BUSES}.")
    if len(record.time) * len(case.buses) > MAX_ESTIMATES:
        raise InputError(
            f"{record.path}: {len(record.time):,} scans of {len(case.buses)} buses are more than "
            f"the limit of {MAX_ESTIMATES:,} estimates. Split the file."
        )


def check_observable(
    record: NetworkRecord, case: Case, meters: Sequence[Meter], why: str = ""
) -> Bool[np.ndarray, " meters"]:
    """Refuse meters that leave a voltage undetermined. Returns which of them nothing checks."""
    try:
        theta, v, critical = observability(case, meters)
    except InputError as error:
        raise InputError(f"{record.path}: {error}") from error
    wants = [
        f"{quantity} of bus{'es' * (len(buses) > 1)} {listed(buses, 40)} (add {remedy} there)"
        for quantity, buses, remedy in (("angle", theta, "P"), ("magnitude", v, "V or Q"))
        if buses
    ]
    if wants:
        raise InputError(
            f"{record.path}: the network is not observable{why}. The meters do not determine the "
            f"{', nor the '.join(wants)}."
        )
    return critical


def softened(case: Case) -> tuple[Case, list[str]]:
    """The case with no impedance so small that rounding would swamp the other branches."""

    def raised(branch: Branch) -> Branch:
        factor = LEAST_IMPEDANCE / math.hypot(branch.r, branch.x)
        if factor <= 1:
            return branch
        return dataclasses.replace(branch, r=factor * branch.r, x=factor * branch.x)

    branches = tuple(map(raised, case.branches))
    ties = [
        f"{b.from_bus}-{b.to_bus}"
        for b, new in zip(case.branches, branches, strict=True)
        if b != new
    ]
    note = f"Branches whose impedance was raised to {LEAST_IMPEDANCE:g} pu: {listed(ties)}."
    return dataclasses.replace(case, branches=branches), [note] * bool(ties)
