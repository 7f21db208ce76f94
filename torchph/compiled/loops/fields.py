"""How a step evaluates dx/dt, and the rows of the array `work` that it keeps its numbers in.

A step starts from `work[STATE]`, where dx/dt is `work[0]`. It leaves its result in `work[NEXT]`, dx/dt there
in `work[ARRIVAL]`, and an estimate of its error in `work[ERROR]`.
"""

from numpy import ndarray

from torchph.compiled.loops.commands import command
from torchph.compiled.loops.instructions import call
from torchph.compiled.loops.jit import inlined
from torchph.compiled.loops.operations import evaluate

# The code, the registers and the outputs.
Table = tuple[ndarray, ndarray, ndarray]
# The same, then the number of rows that depend on u alone, and the address of its machine code or 0.
Field = tuple[ndarray, ndarray, ndarray, int, int]
# SIZE is the most that each state has reached, and NOISE the rounding error of its dx/dt.
STATE, NEXT, ARRIVAL, ERROR, ALLOWED, SIZE, NOISE = range(1, 8)
# Three rows each: a step's own slopes, and an implicit step's rise to each of its nodes.
SLOPES, STAGES, ROWS = 8, 11, 14


@inlined
def compute(field: Field, first: int) -> None:
    """Run the rows from `first` on, which is 0 or the first that depends on a state."""
    code, r, _, _, address = field
    if address:
        call(address, r, first)
    else:
        evaluate(code[first:], r)


@inlined
def flow(field: Field, laws: ndarray, time: float, work: ndarray, into: int) -> None:
    """Put dx/dt in a row of `work`, for the state that the field's first registers hold."""
    _, r, outputs, first, _ = field
    for j in range(len(laws)):
        value = command(laws, j, time)
        if value != r[len(outputs) + j]:
            r[len(outputs) + j], first = value, 0
    compute(field, first)
    for i in range(len(outputs)):
        work[into, i] = r[outputs[i]]
