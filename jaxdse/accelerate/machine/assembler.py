"""LLVM's instructions with Python's operators, and their compilation for this processor."""

import ctypes
import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from jaxdse._config import cache

FLOAT, INT, INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_engines: list[Any] = []  # their code goes when they do


def _operator(on_floats: str | None, on_integers: str, swapped: bool = False) -> Callable:
    def method(self: "Value", other: Any) -> "Value":
        operands = self.raw, self.like(other).raw
        emit = getattr(self.builder, on_floats if on_floats and self.is_float else on_integers)
        return Value(self.builder, emit(*(operands[::-1] if swapped else operands)))

    return method


def _comparison(sign: str) -> Callable:
    def method(self: "Value", other: Any) -> "Value":
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_signed
        return Value(self.builder, compare(sign, self.raw, self.like(other).raw))

    return method


@dataclasses.dataclass(eq=False)
class Value:
    """A number or a vector, in a function that is being written. Addresses are integers."""

    builder: ir.IRBuilder
    raw: Any

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swapped=True)
    __truediv__ = _operator("fdiv", "sdiv")
    __and__, __or__, __xor__ = (_operator(None, name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _operator(None, "shl"), _operator(None, "ashr")
    shifted_in_zeros = _operator(None, "lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.raw)) if self.is_float else 0 - self

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    @property
    def lanes(self) -> int:
        return getattr(self.raw.type, "count", 1)

    @property
    def is_float(self) -> bool:
        return self._element == FLOAT

    def like(self, number: Any) -> "Value":
        if isinstance(number, Value):
            return number
        return filled(self.builder, self._element, self.lanes, number)

    def where(self, if_true: Any, if_false: Any) -> "Value":
        """One of the two may be a plain number."""
        typed = if_true if isinstance(if_true, Value) else if_false
        cases = typed.like(if_true).raw, typed.like(if_false).raw
        return Value(self.builder, self.builder.select(self.raw, *cases))

    def clipped(self, low: Any, high: Any) -> "Value":
        """NaN stays NaN."""
        raised = (self < low).where(low, self)
        return (raised > high).where(high, raised)

    def is_nan(self) -> "Value":
        return Value(self.builder, self.builder.fcmp_unordered("uno", self.raw, self.raw))

    def any(self) -> "Value":
        return Value(self.builder, self.builder.bitcast(self.raw, ir.IntType(self.lanes))).nonzero()

    def nonzero(self) -> "Value":
        return Value(self.builder, self.builder.icmp_signed("!=", self.raw, self.like(0).raw))

    def cast(self, how: str, element: ir.Type) -> "Value":
        """By one of LLVM's conversions, such as "bitcast" or "sext"."""
        return Value(
            self.builder, getattr(self.builder, how)(self.raw, of_lanes(element, self.lanes))
        )

    def intrinsic(self, name: str, *others: Any) -> "Value":
        operands = [self, *map(self.like, others)]
        return self._call(f"llvm.{name}.{self._suffix}f64", self.raw.type, operands)

    def saturated(self) -> "Value":
        """The nearest integer toward zero that 64 bits hold, and zero for NaN."""
        name = f"llvm.fptosi.sat.{self._suffix}i64.{self._suffix}f64"
        return self._call(name, of_lanes(INT, self.lanes), [self])

    def by_c_library(self, name: str, *others: "Value") -> "Value":
        """A function of the C library, one lane after another."""
        function = getattr(ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None), name)
        llvm.add_symbol(f"jaxdse_{name}", ctypes.cast(function, ctypes.c_void_p).value)
        each = zip(*(x.split() for x in (self, *others)), strict=True)
        return stacked([self._call(f"jaxdse_{name}", FLOAT, operands) for operands in each])

    def split(self) -> list["Value"]:
        if self.lanes == 1:
            return [self]
        extract = functools.partial(self.builder.extract_element, self.raw)
        return [Value(self.builder, extract(INDEX(lane))) for lane in range(self.lanes)]

    def load(self, type: ir.Type = INT) -> "Value":
        """What lies at this address."""
        return Value(self.builder, self.builder.load(self._pointer(type), typ=type, align=1))

    def store(self, value: "Value") -> None:
        self.builder.store(value.raw, self._pointer(value.raw.type), align=1)

    def jump(self, *args: "Value") -> "Value":
        """Call the function of integers at this address."""
        pointer = self._pointer(ir.FunctionType(INT, [INT] * len(args)))
        return Value(self.builder, self.builder.call(pointer, [x.raw for x in args]))

    @property
    def _element(self) -> ir.Type:
        return getattr(self.raw.type, "element", self.raw.type)

    @property
    def _suffix(self) -> str:
        return f"v{self.lanes}" if self.lanes > 1 else ""

    def _pointer(self, type: ir.Type) -> Any:
        return self.builder.inttoptr(self.raw, type.as_pointer())

    def _call(self, name: str, result: ir.Type, operands: Sequence["Value"]) -> "Value":
        module, raws = self.builder.module, [x.raw for x in operands]
        signature = ir.FunctionType(result, [x.type for x in raws])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return Value(self.builder, self.builder.call(function, raws))


@functools.cache
def of_lanes(element: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(element, lanes) if lanes > 1 else element


def filled(builder: ir.IRBuilder, element: ir.Type, lanes: int, number: float) -> Value:
    one = element(float(number) if element == FLOAT else number)
    if lanes == 1:
        return Value(builder, one)
    splat = ir.FormattedConstant(element, f"splat ({one})")  # far less text than a list
    splat.type = of_lanes(element, lanes)
    return Value(builder, splat)


def stacked(values: Sequence[Value]) -> Value:
    if len(values) == 1:
        return values[0]
    builder = values[0].builder
    vector = of_lanes(values[0].raw.type, len(values))(None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value.raw, INDEX(lane))
    return Value(builder, vector)


def do_while(body: Callable[..., tuple[Value, Sequence[Value]]], *state: Value) -> Sequence[Value]:
    """`body(*state)` returns whether to go on, and the next state."""
    builder = state[0].builder
    before, inside, after = (
        builder.block,
        builder.append_basic_block(),
        builder.append_basic_block(),
    )
    builder.branch(inside)
    builder.position_at_end(inside)
    joins = [builder.phi(x.raw.type) for x in state]
    goes_on, later = body(*(Value(builder, join) for join in joins))
    for join, first, second in zip(joins, state, later, strict=True):
        join.add_incoming(first.raw, before)
        join.add_incoming(second.raw, builder.block)
    builder.cbranch(goes_on.raw, inside, after)
    builder.position_at_end(after)
    return later


def seldom(
    condition: Value, make: Callable[[], Sequence[Value]], usual: Sequence[Value]
) -> list[Value]:
    """What `make` returns if the condition holds. Otherwise its instructions are skipped."""
    builder, before = condition.builder, condition.builder.block
    with builder.if_then(condition.raw, likely=False):
        rare, inside = make(), builder.block
    joins = [builder.phi(x.raw.type) for x in usual]
    for join, first, second in zip(joins, usual, rare, strict=True):
        join.add_incoming(first.raw, before)
        join.add_incoming(second.raw, inside)
    return [Value(builder, join) for join in joins]


def compiled(functions: Sequence[Callable[..., Value]], keep: bool = False) -> list[int]:
    """The addresses of functions that take integers and return one. `keep` uses the cache."""
    module = ir.Module()
    for k, write in enumerate(functions):
        arguments = [INT] * len(inspect.signature(write).parameters)
        function = ir.Function(module, ir.FunctionType(INT, arguments), f"routine_{k}")
        function.attributes.add("nounwind")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(write(*(Value(builder, x) for x in function.args)).raw)
    source = str(module)
    parsed = llvm.parse_assembly(source)
    parsed.verify()  # an error here is an exception, and later an abort
    engine = llvm.create_mcjit_compiler(parsed, _processor())
    if keep and (store := cache.current()):
        key = _key(source)
        engine.set_object_cache(lambda _, code: store.put(key, code), lambda _: store.get(key))
    engine.finalize_object()
    _engines.append(engine)
    return [engine.get_function_address(f"routine_{k}") for k in range(len(functions))]


def _key(source: str) -> str:
    target = llvm.llvm_version_info, llvm.get_process_triple(), llvm.get_host_cpu_name(), features()
    return "routines-" + hashlib.sha256(f"{target}{source}".encode()).hexdigest()


@functools.cache
def features() -> dict[str, bool]:
    """What this processor can do, by LLVM's names."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    return dict(llvm.get_host_cpu_features())


def _processor() -> Any:
    listed = ",".join("-+"[has] + name for name, has in features().items())
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(llvm.get_host_cpu_name(), listed, jit=True)
