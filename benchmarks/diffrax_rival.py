"""Diffrax's side of `gradients`. It runs in an environment of its own, and imports nothing from here.

python diffrax_rival.py CASE.npz
"""

import sys
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def field(constants, x, u):
    inertia, k, b = constants
    return jnp.stack([x[1] / inertia, u - k * jnp.sin(x[0]) - b * x[1] / inertia])


def open_loop(constants, x0, t, u):
    """One step of third order in each row. The last stage of one is the first of the next, as u is held."""
    term = diffrax.ODETerm(lambda time, x, _: field(constants, x, u[(time / t[1] + 1e-6).astype(int)]))
    steps = {"stepsize_controller": diffrax.StepTo(t), "max_steps": len(t), "saveat": diffrax.SaveAt(ts=t)}
    adjoint = diffrax.RecursiveCheckpointAdjoint(len(t))
    return diffrax.diffeqsolve(term, diffrax.Bosh3(), t[0], t[-1], None, x0, adjoint=adjoint, **steps).ys


def closed_loop(constants, layers, x0, t):
    term, solver = diffrax.ODETerm(lambda _, x, u: field(constants, x, u)), diffrax.Bosh3()

    def row(x, _):
        signal = x
        for weight, bias in layers[:-1]:
            signal = jnp.tanh(weight @ signal + bias)
        u = (layers[-1][0] @ signal + layers[-1][1])[0]
        return solver.step(term, 0.0, t[1], x, u, solver.init(term, 0.0, t[1], x, u), False)[0], x

    return jax.lax.scan(row, x0, t)[1]


def main(file):
    case = {name: jnp.asarray(value) for name, value in np.load(file).items()}
    constants, x0, t = case["constants"], case["x0"], case["t"]

    def loss(weights):
        if "u" in case:
            x = jax.vmap(open_loop, (None, 0, None, 0))(weights, x0, t, case["u"])
        else:
            x = jax.vmap(closed_loop, (None, None, 0, None))(constants, weights, x0, t)
        return (x**2).mean(), x

    weights = constants if "u" in case else [(case[f"{k}.weight"], case[f"{k}.bias"]) for k in (0, 2, 4)]
    gradient, seconds = jax.jit(jax.grad(loss, has_aux=True)), []
    for _ in range(8):
        start = time.process_time()
        _, x = jax.block_until_ready(gradient(weights))
        seconds.append(time.process_time() - start)
    np.savez(file, x=x, first=seconds[0], seconds=min(seconds))


if __name__ == "__main__":
    main(sys.argv[1])
