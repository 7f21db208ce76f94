"""A tape as machine code, for long runs. It gives the very same numbers as the loop that reads the tape.

That loop spends most of its time on finding operands and passing results through memory. LLVM, which comes
with Numba, needs milliseconds for a tape, so only work that would take longer than that asks for it.
"""

from functools import cache, lru_cache
from itertools import count
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from torchph.compiled.loops import operations as op
from torchph.compiled.loops.instructions import REAL, exponential
from torchph.compiled.tape import Tape

# LLVM cannot be interrupted, and takes most of a second for so many rows.
LONGEST = 5_000
# The evaluations in which machine code saves as much time as it takes to make, whatever the tape's length:
# first in haste, and then with LLVM's optimiser.
_PAYS = (25_000, 400_000)
# Exponentials are taken this many at a time.
_WIDTH = 8
# So are the rows that lead to them, this far back.
_DEEPEST = 24
_VECTOR = f"<{_WIDTH} x double>"
_FUSED = f"llvm.fmuladd.v{_WIDTH}f64"
# The name of a value, or the number of a register that no row has written to.
Operand = str | int
_CALLED = {
    op.SQRT: "llvm.sqrt.f64",
    op.LOG: "log",
    op.SIN: "sin",
    op.COS: "cos",
    op.ATAN: "atan",
    op.ERF: "erf",
}
# Each gives the value {v} from {a}, {b} and {c}. Any other name that it needs begins with {v} or {label}.
_INSTRUCTIONS = {
    op.FUSED: "{v} = call double @llvm.fmuladd.f64(double {a}, double {b}, double {c})",
    op.DIVIDE: "{v} = fdiv double {a}, {b}",
    op.POWER: "{v} = call double @pow(double {a}, double {b})",
    op.MAXIMUM: "{v}l = fcmp olt double {a}, {b}\n{v} = select i1 {v}l, double {b}, double {a}",
    op.SELECT: "{v}l = fcmp ogt double {a}, 0.0\n{v} = select i1 {v}l, double {b}, double {c}",
    op.LEVEL: """{v}l = fcmp olt double {a}, {b}
        {v}m = select i1 {v}l, double {b}, double {a}
        {v}h = fcmp ogt double {v}m, {c}
        {v} = select i1 {v}h, double {c}, double {v}m""",
    op.TANH: """br label {v}test
        {label}test: {v}z = fcmp oeq double {a}, 0.0
        br i1 {v}z, label {v}done, label {v}call
        {label}call: {v}t = call double @tanh(double {a}) cold
        br label {v}done
        {label}done: {v} = phi double [0.0, {v}test], [{v}t, {v}call]""",
} | {operation: f"{{v}} = call double @{name}(double {{a}})" for operation, name in _CALLED.items()}
_DECLARATIONS = [
    "declare double @llvm.fmuladd.f64(double, double, double)",
    "declare double @pow(double, double)",
    *(f"declare double @{name}(double)" for name in [*_CALLED.values(), "tanh"]),
]


class Native:
    """The machine code of all tapes with the same rows. Their numbers stay in the registers.

    Attributes:
        evaluations: How often integrators have evaluated such a tape. They add to it.
    """

    def __init__(self, code: bytes, outputs: bytes, steady: int, zero: int) -> None:
        self.evaluations, self._rows = 0, np.frombuffer(code, np.uint32).reshape(-1, 5)
        self._layout = np.frombuffer(outputs, np.uint32).tolist(), steady, zero
        # Code lives as long as its engine, and another thread may be running the hasty one.
        self._engines: list[Any] = []
        self._address, self._level = 0, -1

    def address(self, ahead: float) -> int:
        """Return where the code is, or 0 if it does not pay even with so many evaluations ahead."""
        level = sum(self.evaluations + ahead > enough for enough in _PAYS) - 1
        if level > self._level and len(self._rows) <= LONGEST:
            with global_compiler_lock:
                if level > self._level:
                    self._engines.append(_engine(_source(self._rows.tolist(), *self._layout), level))
                    self._address, self._level = self._engines[-1].get_function_address("tape"), level
        return self._address


_shared = lru_cache(64)(Native)


def native(tape: Tape) -> Native:
    return _shared(tape.code[: LONGEST + 1].tobytes(), tape.outputs.tobytes(), tape.steady, tape.zero)


def _engine(source: str, level: int) -> Any:
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=level, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(source), machine)
    engine.finalize_object()
    return engine


def _source(rows: list[list[int]], outputs: list[int], steady: int, zero: int) -> str:
    lines = [
        _exponentials() if any(row[0] == op.EXP for row in rows) else "",
        *_DECLARATIONS,
        "define void @tape(double* %r, i64 %first) nounwind {",
        "%all = icmp eq i64 %first, 0\nbr i1 %all, label %commands, label %states",
        "commands:",
        *_Block("u", zero).written(rows[:steady], [row[1] for row in rows[:steady]]),
        "br label %states\nstates:",
        *_Block("x", zero).written(rows[steady:], outputs),
        "ret void }",
    ]
    return "\n".join(lines)


@cache
def _exponentials() -> str:
    vector = ir.VectorType(REAL, _WIDTH)
    function = ir.Function(ir.Module(), ir.FunctionType(vector, [vector]), "exponentials")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(exponential(builder, *function.args))
    return "\n".join(map(str, function.module.functions))


def _feeding(rows: list[list[int]], kept: list[int]) -> set[int]:
    """Return the numbers of the fused rows that only lead to exponentials, as a kernel's distances do."""
    # For each register, the most rows between it and an exponential. Any other use counts as too many.
    distances, found = dict.fromkeys(kept, _DEEPEST), set()
    for number, (operation, result, *operands) in reversed(list(enumerate(rows))):
        distance = distances.pop(result, _DEEPEST)
        if operation == op.FUSED and distance < _DEEPEST:
            found.add(number)
        distance = 0 if operation == op.EXP else distance + 1 if number in found else _DEEPEST
        distances |= {own: max(distance, distances.get(own, 0)) for own in operands}
    return found


class _Block:
    """Writes rows as instructions. They are text, which is much quicker than with a builder."""

    def __init__(self, prefix: str, zero: int) -> None:
        self._names = (f"%{prefix}{k}" for k in count())
        self._lines: list[str] = []
        # Knowing these, LLVM takes a plain sum or product where it can, which is ready sooner.
        self._values = {zero: "0.0", zero + 1: "1.0", zero + 2: "-1.0"}
        # By the names of their values, the arguments of the exponentials that are yet to be taken, and the
        # operands of the rows that lead to them. Both are then computed in vectors.
        self._waiting: dict[str, Operand] = {}
        self._deferred: dict[Operand, list[Operand]] = {}
        self._vectors: dict[tuple[Operand, ...], str] = {}

    def written(self, rows: list[list[int]], kept: list[int]) -> list[str]:
        """Return the instructions, which store those results that are in the registers `kept`."""
        feeding = _feeding(rows, kept) if any(row[0] == op.EXP for row in rows) else set()
        for number, (operation, result, *registers) in enumerate(rows):
            operands, v = [self._values.get(own, own) for own in registers], next(self._names)
            if (operation, operands[2]) == (op.FUSED, "0.0"):
                operands[2] = "-0.0"
            if any(own in self._waiting for own in operands):
                self._take_exponentials()
            if operation == op.EXP:
                self._waiting[v] = operands[0]
            elif number in feeding:
                self._deferred[v] = operands
            else:
                self._write(operation, v, operands)
            self._values[result] = v
            if len(self._waiting) == _WIDTH:
                self._take_exponentials()
        self._take_exponentials()
        for register in sorted(self._values.keys() & kept):
            self._lines.append(f"store double {self._values[register]}, double* {self._place(register)}")
        return self._lines

    def _write(self, operation: int, v: str, operands: list[Operand]) -> None:
        a, b, c = map(self._scalar, operands)
        self._lines.append(_INSTRUCTIONS[operation].format(v=v, label=v[1:], a=a, b=b, c=c))

    def _place(self, register: int) -> str:
        return self._value(f"getelementptr double, double* %r, i64 {register}")

    def _scalar(self, operand: Operand) -> str:
        if isinstance(operand, int):
            return self._value(f"load double, double* {self._place(operand)}")
        if operand in self._deferred:
            self._write(op.FUSED, operand, self._deferred.pop(operand))
        return operand

    def _vector(self, lanes: tuple[Operand, ...]) -> str:
        if lanes in self._vectors:
            return self._vectors[lanes]
        if len(set(lanes)) > 2 and all(lane in self._deferred for lane in lanes):
            operands = map(self._vector, zip(*(self._deferred[lane] for lane in lanes), strict=True))
            vector = self._value(f"call {_VECTOR} @{_FUSED}({', '.join(f'{_VECTOR} {v}' for v in operands)})")
        else:
            vector, scalars = "zeroinitializer", {lane: self._scalar(lane) for lane in dict.fromkeys(lanes)}
            for k, lane in enumerate(lanes):
                vector = self._value(f"insertelement {_VECTOR} {vector}, double {scalars[lane]}, i32 {k}")
        self._vectors[lanes] = vector
        return vector

    def _take_exponentials(self) -> None:
        if self._waiting:
            arguments = self._vector(tuple(self._waiting.values()))
            vector = self._value(f"call {_VECTOR} @exponentials({_VECTOR} {arguments})")
            self._lines += (
                f"{v} = extractelement {_VECTOR} {vector}, i32 {k}" for k, v in enumerate(self._waiting)
            )
            self._waiting = {}

    def _value(self, instruction: str) -> str:
        name = next(self._names)
        self._lines.append(f"{name} = {instruction}")
        return name
