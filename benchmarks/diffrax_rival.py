"""Diffrax's side of `gradients`. It runs in an environment of its own, and imports nothing from here.

python diffrax_rival.py CASE.npz
"""

import sys
import time
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
SOLVER = diffrax.Bosh3()


def pendulum(constants, x, u):
    inertia, k, b = constants
    return jnp.stack([x[1] / inertia, u - k * jnp.sin(x[0]) - b * x[1] / inertia])


def network(layers, signal):
    for weight, bias in layers[:-1]:
        signal = jnp.tanh(weight @ signal + bias)
    return (layers[-1][0] @ signal + layers[-1][1])[0]


def solved(field, t, x0, u):
    """One step in each row by `diffeqsolve`. The last stage of one is the first of the next."""
    term = diffrax.ODETerm(lambda time, x, _: field(x, u[(time / t[1] + 1e-6).astype(int)]))
    steps = {"stepsize_controller": diffrax.StepTo(t), "max_steps": len(t), "saveat": diffrax.SaveAt(ts=t)}
    adjoint = diffrax.RecursiveCheckpointAdjoint(len(t))
    return diffrax.diffeqsolve(term, SOLVER, t[0], t[-1], None, x0, adjoint=adjoint, **steps).ys


def scanned(field, t, x0, u, policy=lambda x: 0.0):
    """The solver's own step in a `scan`, which can also hold a policy's command."""
    term = diffrax.ODETerm(lambda _, x, u: field(x, u))

    def row(x, u):
        given = term, 0.0, t[1], x, u + policy(x)
        return SOLVER.step(*given, SOLVER.init(*given), False)[0], x

    return jax.lax.scan(row, x0, u)[1]


def main(file):
    case = dict(np.load(file))
    feedback, found = str(case["feedback"]), {}
    constants, x0, t, u = (jnp.asarray(case[name]) for name in ("constants", "x0", "t", "u"))

    def loss(run, weights):
        field = partial(pendulum, constants if feedback else weights)
        if feedback == "policy":
            run = partial(run, field, policy=partial(network, weights))
        else:
            run = partial(run, (lambda x, u: field(x, network(weights, x))) if feedback else field)
        x = jax.vmap(partial(run, t))(x0, u)
        return (x**2).mean(), x

    weights = [(case[f"{k}.weight"], case[f"{k}.bias"]) for k in (0, 2, 4)] if feedback else constants
    for run in [scanned] if feedback == "policy" else [scanned, solved]:
        gradient, seconds = jax.jit(jax.grad(partial(loss, run), has_aux=True)), []
        for _ in range(21):
            start = time.process_time()
            _, x = jax.block_until_ready(gradient(weights))
            seconds.append(time.process_time() - start)
        found |= {run.__name__: min(seconds), f"first_{run.__name__}": seconds[0], f"x_{run.__name__}": x}
    np.savez(file, **found)


if __name__ == "__main__":
    main(sys.argv[1])
