"""What a module is like apart from its numbers, so that weights go only where they were trained."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse.tuning import modules
from jaxdse.tuning.leaves import Path, children
from jaxdse.tuning.modules import Module

Architecture = dict[str, str]  # by the place within the module: what stands there
_ARRAY, _TRAINED, _ABSENT = "array", ", trained", "absent"
_PROBE = np.array([-2.3, -0.4, 0.7, 7.1])


def architecture(module: Module, trained: Collection[str] = ()) -> Architecture:
    """`trained` has the names of the free leaves."""
    places = {".".join(path): text for path, text in _described(module.node, ())}
    for place, text in places.items():
        if text.startswith(_ARRAY) and f"{module.name}.{place}" in trained:
            places[place] += _TRAINED
    return places


def placed(
    tree: PyTree, values: Mapping[str, np.ndarray], architectures: Mapping[str, Architecture]
) -> dict[str, np.ndarray]:
    """The values, with each module's weights under their full names in this tree."""
    values = dict(values)
    for name, trained in architectures.items():
        module = _matching(tree, name, trained)
        for place in (place for place, text in trained.items() if text.endswith(_TRAINED)):
            array = values.pop(f"{name}.{place}", None)
            if array is None or f"{_ARRAY} {array.shape}{_TRAINED}" != trained[place]:
                raise InputError(f"The weights are damaged: {name}.{place} is absent or misshapen.")
            values[".".join([*module.path, place])] = array
    return values


def _matching(tree: PyTree, name: str, trained: Architecture) -> Module:
    """The tree may since have gained another module of the same name."""
    if not (namesakes := modules.all_named(tree, name)):
        raise InputError(f"These weights belong to a module {name!r}, and there is none here.")
    differences = [_difference(name, trained, architecture(module)) for module in namesakes]
    if None not in differences:
        raise InputError(f"These weights were trained in another architecture: {differences[0]}.")
    if differences.count(None) > 1:
        raise InputError(f"These weights fit several modules named {name!r}. Apply them to each.")
    return namesakes[differences.index(None)]


def _difference(name: str, trained: Architecture, found: Architecture) -> str | None:
    for place in trained | found:
        then, now = trained.get(place, _ABSENT).removesuffix(_TRAINED), found.get(place, _ABSENT)
        # A later Equinox may give its layers other settings, but no other arrays or list entries.
        is_setting = not (then + now).count(_ARRAY) and not place.rpartition(".")[2].isdecimal()
        if then != now and not (is_setting and _ABSENT in (then, now)):
            return f"{name}{'.' * bool(place)}{place} was {then}, and here it is {now}"
    return None


def _described(node: Any, path: Path) -> Iterator[tuple[Path, str]]:
    if eqx.is_array(node):
        yield path, f"{_ARRAY} {node.shape}"
    elif isinstance(node, eqx.Module):
        yield path, f"a {type(node).__name__}"
        for field in dataclasses.fields(node):
            yield from _described(getattr(node, field.name, None), (*path, field.name))
    elif isinstance(node, bool | int | str):
        yield path, repr(node)
    elif (inner := children(node)) is not None:
        for name, child in inner.items():
            yield from _described(child, (*path, name))
    elif callable(node):
        yield path, _behaviour(node)


def _behaviour(function: Callable) -> str:
    """An activation is told by its values, since one may have several names and a lambda none."""
    with contextlib.suppress(Exception):
        values = np.asarray(function(_PROBE), float)
        if values.shape == _PROBE.shape:
            return f"a function that takes {_PROBE.tolist()} to {(values.round(2) + 0).tolist()}"
    return f"the function {getattr(function, '__name__', type(function).__name__)}"
