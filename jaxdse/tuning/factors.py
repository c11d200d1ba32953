"""Tuning a parameter that starts differently in each case, by one factor for them all.

For one that lies between two limits, the factor is on its odds, (x − low) / (high − x).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from jaxdse._errors import InputError
from jaxdse.tuning.leaves import find
from jaxdse.tuning.ranges import Interval, Positive, Scale, Variances
from jaxdse.tuning.space import Space

_ODDS = ":odds"  # after the parameter's name


def as_factors(spaces: Sequence[Space], z: Float[np.ndarray, " size"]) -> dict[str, np.ndarray]:
    """The factor on each free leaf whose start differs. Refuses one that no factor can serve."""
    first, *others = spaces
    if any(len(space.free) != len(first.free) for space in others):
        raise InputError("The cases differ in which parameters their filters have.")
    factors = {}
    for place, (leaf, own) in enumerate(first.split(z)):
        twins = [space.free[place] for space in others]
        if all(np.array_equal(twin.start, leaf.start) for twin in twins):
            continue
        is_alike = all((twin.range, twin.size) == (leaf.range, leaf.size) for twin in twins)
        is_own_range = leaf.range == find(first.tree, leaf.name).default_range()
        if is_alike and type(leaf.range) in (Positive, Scale, Variances):
            ones: Any = np.ones(() if isinstance(leaf.range, Scale) else leaf.start.shape)
            factors[leaf.name] = np.asarray(leaf.range.value(own, ones))
        elif is_alike and is_own_range and isinstance(leaf.range, Interval):
            factors[leaf.name + _ODDS] = np.exp(own).reshape(leaf.start.shape)
        else:
            raise InputError(
                f"{leaf.name} starts differently from case to case. Set it alike in all, or tune "
                f'one factor on it, as "{leaf.name}:scale".'
            )
    return factors


def scaled(tree: PyTree, factors: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The values that the factors make of the tree's own, by name."""
    values = {}
    for key, factor in factors.items():
        name = key.removesuffix(_ODDS)
        leaf = find(tree, name)
        if factor.shape not in ((), leaf.value.shape) or not (factor > 0).all():
            raise InputError(f"The factor on {name} must be positive, of shape {leaf.value.shape}.")
        moves: Any = np.log(np.broadcast_to(factor, leaf.value.shape)).ravel()
        has_moved = key != name and moves.any()  # a start on a limit would move in by itself
        values[name] = (
            leaf.default_range().value(moves, leaf.value) if has_moved else leaf.value * factor
        )
    return values
