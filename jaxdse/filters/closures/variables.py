"""Finding the variables that a user's code can read: globals, closures, defaults and attributes.

The search follows functions into the functions that they call. An attribute counts if any of that
code mentions its name. Installed libraries are taken not to change.
"""

import argparse
import collections
import contextlib
import dis
import functools
import inspect
import os
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

import jaxdse
from jaxdse._internals import Tracer

ABSENT: Any = object()  # the value of a variable that is not set
CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque)
_INSTALLED = (sysconfig.get_path("stdlib"), f"{Path(jaxdse.__file__).parent}{os.sep}", "<frozen")
_READS = {"IMPORT_FROM", "LOAD_ATTR", "LOAD_GLOBAL", "LOAD_METHOD", "LOAD_SUPER_ATTR"}
_READS_ANY_ATTRIBUTE = {"__dict__", "asdict", "astuple", "getattr", "vars"}
_FOR_PEOPLE = {"__repr__", "__str__", "__format__", "__eq__", "__hash__", "__replace__"}
_DATA = (bool, int, float, complex, np.generic, np.ndarray, jax.Array)


class Variable(NamedTuple):
    name: str
    get: Callable[[], Any]
    set: Callable[[Any], None]
    may_be_absent: bool = False  # where a class's value stands in for it


class Found(NamedTuple):
    """The variables, and the code that can read them."""

    variables: list[Variable]
    code: frozenset[types.CodeType]


def variables_of(tree: PyTree) -> Found:
    search = _Search()
    search.visit_tree(tree)
    search.finish()
    return Found(list(search.found.values()), frozenset(search.code))


def is_array_like(value: Any) -> bool:
    """Whether it is an array, or a table, whose numbers can be seen."""
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return not (isinstance(value, Tracer) or is_key or value.is_deleted())
    return hasattr(type(value), "__array__") and hasattr(type(value), "copy")


def _is_installed(file: str | None) -> bool:
    return file is not None and (file.startswith(_INSTALLED) or "-packages" in file)


def _is_library(module: types.ModuleType | None) -> bool:
    if module is None:
        return False
    is_built_in = module.__name__ in sys.builtin_module_names and module.__name__ != "__main__"
    return is_built_in or _is_installed(vars(module).get("__file__"))


def _is_library_class(kind: type) -> bool:
    return kind.__module__ != "__main__" and _is_library(sys.modules.get(kind.__module__))


class _Names(NamedTuple):
    of_globals: tuple[str, ...]
    of_modules: tuple[str, ...]
    mentioned: frozenset[str]


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> _Names:
    """The names in a function, and in those that are defined inside it."""
    operations = list(dis.get_instructions(code))
    of_globals = [op.argval for op in operations if op.opname == "LOAD_GLOBAL"]
    of_modules = [op.argval for op in operations if op.opname == "IMPORT_NAME"]
    mentioned = {op.argval for op in operations if op.opname in _READS}
    mentioned |= {text for text in code.co_consts if isinstance(text, str)}  # for `getattr`
    for inner in map(_names, filter(inspect.iscode, code.co_consts)):
        of_globals += inner.of_globals
        of_modules += inner.of_modules
        mentioned |= inner.mentioned
    return _Names(tuple(of_globals), tuple(of_modules), frozenset(mentioned))


def _slots(kind: type) -> list[str]:
    members = [item for base in kind.__mro__ for item in vars(base).items()]
    return [name for name, member in members if inspect.ismemberdescriptor(member)]


class _Search:
    def __init__(self) -> None:
        self.found: dict[tuple[int, str], Variable] = {}
        self.code: set[types.CodeType] = set()
        self.seen: dict[int, Any] = {}
        self.pending: collections.deque = collections.deque()
        self.owners: list[Any] = []  # modules, classes, functions and instances
        self.mentioned: set[str] = set()

    def visit_tree(self, node: PyTree) -> None:
        """A pytree's arrays are arguments, so only its code and its static data are searched."""
        if jax.tree_util.all_leaves([node]):
            if not eqx.is_array(node):
                self.visit(node)
            return
        self.seen[id(node)] = node
        self.visit(type(node))
        if isinstance(node, functools.partial):
            self.visit(node.func)
        children, _ = eqx.tree_flatten_one_level(node)
        for child in children:
            self.visit_tree(child)
        for attribute in getattr(node, "__dict__", {}).values():
            if not any(attribute is child for child in children) and not eqx.is_array(attribute):
                self.visit(attribute)

    def visit(self, value: Any) -> None:
        if id(value) in self.seen or isinstance(value, _DATA) or is_array_like(value):
            return
        self.seen[id(value)] = value
        self.pending.append(value)  # a chain of objects may be too long for recursion

    def _look_into(self, value: Any) -> None:
        match value:
            case types.FunctionType():
                self._visit_function(value)
            case types.MethodType():
                self._visit_all([value.__func__, value.__self__])
            case functools.partial():
                self._visit_partial(value)
            case property():
                self.visit(value.fget)
            case functools.cached_property():
                self.visit(value.func)
            case staticmethod() | classmethod():
                self.visit(value.__func__)
            case dict():
                self._visit_all([*value.keys(), *value.values(), type(value)])
            case _ if isinstance(value, CONTAINERS):
                self._visit_all([*value, type(value)])
            case type():
                self.owners += [kind for kind in value.__mro__ if not _is_library_class(kind)]
            case types.ModuleType():
                self.owners.append(value)
            case _:
                self._visit_instance(value)

    def finish(self) -> None:
        """An attribute can lead to more code, and so to more names: go on until none is new."""
        names = -1
        while names != len(self.mentioned) or self.pending:
            names = len(self.mentioned)
            self._empty_queue()
            for owner in self.owners:  # which grow meanwhile
                for name in self._attributes(owner):
                    self._add(owner, name, _attribute(owner, name))
                self._empty_queue()

    def _empty_queue(self) -> None:
        while self.pending:
            self._look_into(self.pending.popleft())

    def _visit_all(self, values: Iterable[Any]) -> None:
        for value in list(values):
            self.visit(value)

    def _add(self, owner: Any, name: str, variable: Variable) -> None:
        if (id(owner), name) not in self.found:
            self.found[id(owner), name] = variable
            self.visit(variable.get())

    def _visit_function(self, function: types.FunctionType) -> None:
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        if _is_installed(code.co_filename):  # perhaps a wrapper, such as `vmap` makes
            self._visit_all(filter(callable, map(_cell_value, cells.values())))
            return
        self.code.add(code)
        self.owners.append(function)
        self.mentioned |= _names(code).mentioned
        self._visit_all(sys.modules.get(name) for name in _names(code).of_modules)
        for name in _names(code).of_globals:
            self._add(function.__globals__, name, _item(function.__globals__, name, name))
        for name, cell in cells.items():
            self._add(cell, name, _cell(cell, f"{code.co_qualname}.{name}"))
        for name in ("__defaults__", "__kwdefaults__"):
            if getattr(function, name):
                self._add(function, name, _slot(function, name, f"{code.co_qualname}.{name}"))

    def _visit_partial(self, partial: Any) -> None:
        def bind(arguments: tuple) -> None:
            partial.__setstate__((partial.func, *arguments, vars(partial)))

        self.visit(partial.func)
        arguments = Variable("partial", lambda: (partial.args, partial.keywords), bind)
        self._add(partial, "arguments", arguments)

    def _visit_instance(self, instance: Any) -> None:
        self.visit(type(instance))
        self.visit(getattr(instance, "__dict__", {}).get("__wrapped__"))
        self.owners.append(instance)

    def _attributes(self, owner: Any) -> list[str]:
        """Those that the code seen so far may read."""
        attributes = getattr(owner, "__dict__", {})
        if isinstance(owner, types.ModuleType) and _is_library(owner):
            names = [name for name in attributes if isinstance(attributes[name], _DATA)]
        elif isinstance(owner, types.ModuleType | types.FunctionType):
            names = [name for name in attributes if not name.startswith("__")]
        elif isinstance(owner, type):
            return self._of_class(owner)
        elif _is_opaque(owner):
            holders = CONTAINERS if isinstance(owner, Mapping) else np.ndarray
            return [name for name in attributes if isinstance(attributes[name], holders)]
        else:
            names = [*attributes, *_slots(type(owner)), *_defaults(owner)]
            if self.mentioned & _READS_ANY_ATTRIBUTE:
                return names
        return [name for name in names if name in self.mentioned]

    def _of_class(self, kind: type) -> list[str]:
        """Python calls special methods by itself, and a library those that override its own."""
        bases = filter(_is_library_class, kind.__mro__)
        self.mentioned |= {name for base in bases for name in vars(base) if name[0] != "_"}
        special = [n for n, x in vars(kind).items() if n.startswith("__") and inspect.isfunction(x)]
        called = [name for name in special if name not in _FOR_PEOPLE]
        return [*called, *(name for name in vars(kind) if name in self.mentioned)]


def _is_opaque(instance: Any) -> bool:
    """A library's object, such as a sparse matrix, of which only the arrays are followed."""
    is_record = isinstance(instance, types.SimpleNamespace | argparse.Namespace | eqx.Module)
    return not is_record and _is_library_class(type(instance))


def _defaults(instance: Any) -> Iterator[str]:
    """Its classes' plain values, which the instance may come to override."""
    if hasattr(instance, "__dict__"):
        for kind in type(instance).__mro__:
            for name, value in vars(kind).items():
                if not (name.startswith("__") or hasattr(type(value), "__get__")):
                    yield name


def _item(mapping: dict, key: str, name: str) -> Variable:
    def put(value: Any) -> None:
        if value is ABSENT:
            del mapping[key]
        else:
            mapping[key] = value

    return Variable(name, lambda: mapping.get(key, ABSENT), put)


def _cell_value(cell: types.CellType) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return ABSENT


def _cell(cell: types.CellType, name: str) -> Variable:
    return Variable(name, lambda: _cell_value(cell), _setter(object, cell, "cell_contents"))


def _slot(owner: Any, key: str, name: str) -> Variable:
    return Variable(name, lambda: getattr(owner, key, ABSENT), _setter(object, owner, key))


def _attribute(owner: Any, key: str) -> Variable:
    if isinstance(owner, type):
        name = f"{owner.__name__}.{key}"
        return Variable(name, lambda: vars(owner).get(key, ABSENT), _setter(type, owner, key))
    name = f"{type(owner).__name__}.{key}"
    attributes = getattr(owner, "__dict__", {})
    if not hasattr(owner, "__dict__") or key in _slots(type(owner)):
        return _slot(owner, key, name)
    return _item(attributes, key, name)._replace(may_be_absent=True)


def _setter(base: Any, owner: Any, key: str) -> Callable[[Any], None]:
    """By the base class's method, which a frozen class cannot refuse."""

    def put(value: Any) -> None:
        if value is ABSENT:
            base.__delattr__(owner, key)
        else:
            base.__setattr__(owner, key, value)

    return put
