"""The compiled path: runs and their first derivatives in the loops, as operations of autograd."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from threading import Event
from typing import Any, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn

from torchph.compiled import batches, kept
from torchph.compiled.adjoint import pull_back
from torchph.compiled.forms import NotBuiltIn, array, require_plain
from torchph.compiled.integration import GROWING
from torchph.compiled.loops.instructions import LANES
from torchph.model import PortHamiltonian
from torchph.simulation.drive import Stalled
from torchph.simulation.in_torch import TorchEngine
from torchph.simulation.inputs import Commands
from torchph.simulation.substitution import Substitution
from torchph.simulation.tracking import plain

T = TypeVar("T")
# From the gradient in a result to those in two arguments, of which the second may not be wanted, and in the
# coefficients.
Pull = Callable[[ndarray, bool], tuple[ndarray, ndarray | None, ndarray]]
# The errors of the steps add up. With this share of rtol for each, a run is about as exact as under torch.
_SHARE = 0.05
# A batch of fewer operations than this, at one evaluation a row, is over before threads have started. A step
# itself counts as so many operations.
_WORTH_THREADS, _STEPPING = 2e6, 200


class CompiledEngine:
    """Does the work of a `TorchEngine`, and leaves it what the loops cannot do, such as second derivatives.

    Raises:
        NotBuiltIn: All the work is for torch.
    """

    def __init__(self, engine: TorchEngine, columns: int) -> None:
        system, self._engine, self._stiff = engine.system, engine, engine.method == "radau"
        model, parts, traced = system.model, [], [system.controller]
        if type(model) is PortHamiltonian:
            require_plain(model)
            parts = [model.parts, model.input_map, model.sensor, model.source]
        else:
            traced.append(model)
        for module in traced:
            for own in module.modules() if isinstance(module, nn.Module) else ():
                require_plain(own)
        settings = system.n, system.m, system.controller is None, system.function is None
        self._program, tensors, learned = kept.program(
            system.in_symbols, (system.size, columns), system.like, system, parts, settings
        )
        if not plain(*tensors):
            raise NotBuiltIn("a tensor carries a tangent")
        self._substitution = Substitution([model, system.controller], learned)
        self._weights = torch.cat([own.reshape(-1) for own in learned]) if learned else torch.empty(0)
        self._coefficients = _Coefficients.apply(self._weights, self._program.coefficients)
        self._atol = array(engine.atol)

    def run(self, s: Tensor, t: Tensor, commands: Commands) -> Tensor:
        def in_torch(s: Tensor, pieces: Tensor) -> Tensor:
            return self._engine.run(s, t, commands._replace(pieces=pieces))

        if t.shape[1] == 1:
            return s[:, None]
        return self._apply(partial(self._runs, t, commands), in_torch, s, commands.pieces)

    def signals(self, s: Tensor, columns: Tensor) -> Tensor:
        if not len(self._program.signals):
            return s[..., :0]
        return self._apply(self._signals, self._engine.signals, s, columns)

    def _apply(
        self, work: Callable[..., Any], in_torch: Callable[..., Tensor], a: Tensor, b: Tensor
    ) -> Tensor:
        if not plain(a, b):
            return in_torch(a, b)
        if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad or self._weights.requires_grad):
            again = partial(self._substitution.call, in_torch)
            return _Compiled.apply(work, again, a, b, self._weights, self._coefficients)
        return torch.from_numpy(work(array(a), array(b), array(self._coefficients), False)[0]).to(a.dtype)

    def _runs(
        self,
        t: Tensor,
        commands: Commands,
        firsts: ndarray,
        pieces: ndarray,
        coefficients: ndarray,
        record: bool,
    ) -> tuple[ndarray, Pull]:
        program, rtol, abandoned = self._program, self._engine.rtol, Event()
        times, knots, delay = (
            np.array(own.numpy(), order="C") for own in (t, commands.knots, commands.delay)
        )
        plan = batches.Plan(times, knots, np.array(pieces, order="C"), delay, float(commands.rounding))

        left: list[slice] = []

        def pause() -> None:
            if abandoned.is_set():
                raise CancelledError

        def forward(runs: slice) -> tuple[ndarray, batches.Steps]:
            given = program, coefficients, plan.of(runs), firsts[runs], options
            if runs.stop - runs.start >= batches.FEW and not self._stiff:
                if (found := batches.side_by_side(*given)) is not None:
                    return found
                left.append(runs)
            return batches.in_turn(*given)

        with GROWING:
            heavy = len(firsts) * t.shape[1] * (len(program.field.code) + _STEPPING) > _WORTH_THREADS
        count = 1 if not heavy else len(firsts) if len(firsts) < batches.FEW else -(-len(firsts) // LANES)
        blocks = [slice(*ends) for ends in pairwise(len(firsts) * k // count for k in range(count + 1))]
        options = batches.Options(rtol * _SHARE, self._atol, record, self._engine.method == "radau", pause)
        try:
            results = dict(
                zip((runs.start for runs in blocks), _mapped(forward, blocks, heavy, abandoned), strict=True)
            )
        except batches.Stalled as error:
            points = np.hstack([firsts, commands.at(t[:, :1])[:, 0].detach()])
            broken = not np.isfinite(program.field.bind(coefficients)(points)).all()
            reason = (
                "the model's dx/dt is NaN or infinite at x0" if broken else "it diverges, or its dx/dt jumps"
            )
            raise Stalled(error.args[0], reason) from None

        # The later rows under a policy will be stiff too.
        self._stiff |= bool(left)

        def pull(gradient: ndarray, commanded: bool) -> tuple[ndarray, ndarray | None, ndarray]:
            by_rows = np.array(gradient, order="C")
            by_pieces = np.zeros_like(plan.pieces) if commanded else None

            def backward(runs: slice) -> ndarray:
                own = None if by_pieces is None else by_pieces[runs]
                return pull_back(
                    program, coefficients, plan.of(runs), *results[runs.start], by_rows[runs], rtol, own
                )

            total = sum(_mapped(backward, blocks, heavy, Event()), np.zeros(len(coefficients)))
            return by_rows[:, 0], by_pieces, total

        return np.concatenate([rows for rows, _ in results.values()]), pull

    def _signals(
        self, s: ndarray, columns: ndarray, coefficients: ndarray, record: bool
    ) -> tuple[ndarray, Pull]:
        points = np.concatenate([s, columns], -1).reshape(-1, s.shape[-1] + columns.shape[-1])
        with GROWING:
            values = self._program.readings.bind(coefficients)

        def pull(gradient: ndarray, commanded: bool) -> tuple[ndarray, ndarray | None, ndarray]:
            with GROWING:
                sweep = self._program.readings_pull.bind(coefficients)
            seeded = np.hstack([points, gradient.reshape(len(points), -1)])
            by_points, total = sweep.summed(seeded, points.shape[1], gradient.shape[-1])
            by_points = by_points.reshape(*s.shape[:-1], -1)
            return by_points[..., : s.shape[-1]], by_points[..., s.shape[-1] :] if commanded else None, total

        return values(points).reshape(*s.shape[:-1], -1), pull


def _mapped(
    function: Callable[[slice], T], blocks: Sequence[slice], heavy: bool, abandoned: Event
) -> list[T]:
    """The blocks do not depend on the number of threads, and so neither does any result."""
    threads = min(len(blocks), torch.get_num_threads()) if heavy else 1
    if threads == 1:
        return list(map(function, blocks))
    with ThreadPoolExecutor(threads) as pool:
        try:
            return list(pool.map(function, blocks))
        finally:
            abandoned.set()


class _Coefficients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: Tensor, compute: Callable[..., Any]) -> Tensor:
        coefficients, ctx.pull = compute(array(weights))
        ctx.set_materialize_grads(False)
        return torch.from_numpy(coefficients)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None]:
        return None if gradient is None else torch.from_numpy(ctx.pull(array(gradient))), None


class _Compiled(torch.autograd.Function):
    """The loops' gradient goes to the coefficients. One that must itself be differentiated, or that comes in
    a batch, is taken by doing the work `again` in torch, and goes straight to the weights."""

    @staticmethod
    def forward(
        ctx: Any, work: Any, again: Any, a: Tensor, b: Tensor, weights: Tensor, coefficients: Tensor
    ) -> Tensor:
        value, ctx.pull = work(array(a), array(b), array(coefficients), True)
        ctx.again, ctx.given = again, [(own, own._version) for own in (a, b, weights)]
        return torch.from_numpy(value).to(a.dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled() and plain(gradient):
            found = ctx.pull(array(gradient), ctx.needs_input_grad[3])
            by_a, by_b, by_coefficients = (own if own is None else torch.from_numpy(own) for own in found)
            return None, None, by_a, by_b, None, by_coefficients
        if any(own._version != version for own, version in ctx.given):
            raise RuntimeError(
                "The first state or the input of a run was changed in place before its gradient."
            )
        higher = torch.is_grad_enabled()
        with torch.enable_grad():
            # Each gets a node of its own, so that a source which they share is counted once.
            given = [own.view_as(own) for own, _ in ctx.given]
            value = ctx.again(*given)
        wanted = [own for own in given if own.requires_grad]
        if not value.requires_grad:
            return (None,) * 6
        found = iter(torch.autograd.grad(value, wanted, gradient, create_graph=higher, allow_unused=True))
        return None, None, *(next(found) if own.requires_grad else None for own in given), None
