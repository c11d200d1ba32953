"""Run a jaxpr on arrays of nodes. Calls and loops are written out, and branches are marked."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import Program, interpret, scan_arguments
from jaxdse.accelerate.scalars import rules
from jaxdse.accelerate.scalars.graph import Graph, Nodes
from jaxdse.accelerate.scalars.symbols import Integers, joined
from jaxdse.accelerate.scalars.vocabulary import CALLS, understood
from jaxdse.accelerate.scalars.zeros import Bookkeeper, Value, short


class Translation(NamedTuple):
    """A function as a graph, with the nodes of its arguments and results."""

    graph: Graph
    inputs: list[Nodes]
    outputs: list[Nodes]


def translate(program: Program, most_operands: int, for_pattern: bool = False) -> Translation:
    """Raises `TooGeneral` if the program is larger than that, or uses something with no rule."""
    if program.jaxpr.effects:
        raise TooGeneral("a side effect")
    graph = Graph(most_operands, for_pattern)
    inputs = [_inputs(graph, var.aval) for var in program.arguments]
    outputs = _Interpreter(graph).run(program, inputs)
    graph.finish()
    return Translation(graph, inputs, [*map(short, outputs)])


def _inputs(graph: Graph, like: Any) -> Nodes:
    graph.spend(like.size)
    if rules.checked(like.dtype).kind == "c":
        return joined(graph.inputs(like.shape), graph.inputs(like.shape))
    return graph.inputs(like.shape)


class _Interpreter:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.books = graph, Bookkeeper(graph)
        # A loop meets each of these many times. They go by the ids of what the jaxprs keep alive.
        self._programs: dict[int, Program] = {}
        self._params: dict[int, dict[str, Any]] = {}
        self._constants: dict[tuple[int, Any], Nodes] = {}

    def call(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        if id(closed) not in self._programs:
            self._programs[id(closed)] = Program.whole(closed)
        return self.run(self._programs[id(closed)], args)

    def run(self, program: Program, args: Sequence[Value]) -> list[Value]:
        return interpret(program, args, self._equation, self._constant)

    def _constant(self, value: Any, dtype: Any) -> Nodes:
        if (key := (id(value), dtype)) not in self._constants:
            self._constants[key] = rules.constants(self.graph, value, dtype)
        return self._constants[key]

    def _equation(self, eqn: Any, args: list[Value]) -> Any:
        if id(eqn) not in self._params:
            self._params[id(eqn)] = understood(eqn)
        name, params = eqn.primitive.name, self._params[id(eqn)]
        if name in CALLS:
            return self.call(params[CALLS[name]], args)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            own = args[first : first + lengths.solve]
            return self.call(params["jaxprs"].solve, [*own, *args[sum(lengths) :]])
        if name == "name":
            return self.books.marked(params["name"], args[0])
        if name == "cond":
            return self._cond(params["branches"], short(args[0]), args[1:])
        if name == "scan":
            return self._scan(eqn, args)

        def rule(*args: Nodes) -> list[Nodes]:
            found = rules.evaluate(self.graph, eqn, params, *args)
            return [*map(np.asarray, found if eqn.primitive.multiple_results else [found])]

        results = self.books.apply(rule, args)
        # The derivative has to follow the branch that the value takes.
        if rules.checked(eqn.outvars[0].aval.dtype).kind not in "fc":
            results = [*map(self.books.in_full, results)]
        return results if eqn.primitive.multiple_results else results[0]

    def _cond(self, branches: Sequence[Any], index: Nodes, args: list[Value]) -> list[Value]:
        if index < 0:
            return self.call(branches[int(self.graph.bits(index))], args)
        for x in args:  # or a branch that is skipped might be the one to build it
            self.books.in_full(x)
        outcomes = []
        for k, branch in enumerate(branches):
            with self.graph.branch(Integers(self.graph, index).equals(k).nodes):
                outcomes.append(self.call(branch, args))
        select = functools.partial(rules.selected, self.graph, index, by_truth=False)
        return [self._moved(select, *cases) for cases in zip(*outcomes, strict=True)]

    def _scan(self, eqn: Any, args: list[Value]) -> list[Value]:
        if not eqn.params["length"]:
            raise TooGeneral("a loop of no turns")
        order = slice(None, None, -1 if eqn.params["reverse"] else 1)
        consts, carry, xs = scan_arguments(eqn, args)
        rows = []
        for k in range(eqn.params["length"])[order]:
            row = [self._moved(lambda x, k=k: x[k, ...], x) for x in xs]
            results = self.call(eqn.params["jaxpr"], [*consts, *carry, *row])
            carry = results[: len(carry)]
            rows.append(results[len(carry) :])
        columns = zip(*rows[order], strict=True)
        return [*carry, *(self._moved(lambda *xs: np.stack(xs), *column) for column in columns)]

    def _moved(self, move: Any, *args: Value) -> Value:
        return self.books.apply(lambda *args: [move(*args)], args)[0]
