"""jax-sysid on one rig: a linear model, and then a residual network that starts from it.

This runs in jax-sysid's own environment, which pins an old JAX, so it imports nothing of ours. It reads
the logs from an .npz file, and writes its predictions and its seconds to another.
"""

import sys
import time
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax_sysid.models import LinearModel, Model

UNITS, ADAM_STEPS, LBFGS_STEPS = 16, 500, 2000
# Held-out rows choose among these penalties on the weights, and on the state that a warm-up gives.
PENALTIES, STATE_PENALTIES = (1e-7, 1e-4, 1e-5, 1e-3), (1e-8, 1e-3)
# Each step runs every row, so a long log is cut to this many, and gets only the first two penalties.
MOST_ROWS, SHORT_ROWS = 20_000, 5000
FITTED_SHARE = 0.8
# An unforced swing is fitted in this many pieces, since the phase of one long run cannot be matched.
PIECES, PIECE_ROWS = 12, 200


def step(x, u, params):
    A, B, _, _, inner, bias, outer, shift = params[:8]
    return A @ x + B @ u + outer @ jnp.tanh(inner @ jnp.concatenate([x, u]) + bias) + shift


def reading(x, u, params):
    C, D, (inner, bias, outer, shift) = *params[2:4], params[8:]
    return C @ x + D @ u + outer @ jnp.tanh(inner @ jnp.concatenate([x, u]) + bias) + shift


def trained(model, z, u, penalty, *, adam):
    model.loss(rho_x0=1e-6, rho_th=penalty)
    model.optimization(adam_epochs=adam, lbfgs_epochs=LBFGS_STEPS, iprint=-1)
    model.fit(z, u)
    return model


def candidates(z, u, order, states, penalties):
    """Yield two linear models, and a network for each penalty. With `states`, the readings are the state."""
    k, m = z[0].shape[1], u[0].shape[1]
    # A finely sampled rig needs a start with slow poles, which must then be kept stable.
    starts = (
        LinearModel(order, k, m, feedthrough=not states, y_in_x=states, sigma=pole, stability=stable)
        for pole, stable in ((0.5, False), (0.99, True))
    )
    linears = [trained(start, z, u, penalties[0], adam=ADAM_STEPS) for start in starts]
    yield from linears
    linear = min(linears, key=lambda model: np.nan_to_num(model.Jopt, nan=np.inf))
    for seed, penalty in enumerate(penalties):
        rng, params = np.random.default_rng(seed), list(linear.ssdata())
        for size in (order, k):
            params += [0.5 * rng.standard_normal((UNITS, order + m)), 0.5 * rng.standard_normal(UNITS)]
            params += [1e-4 * rng.standard_normal((size, UNITS)), np.zeros(size)]
        network = Model(order, k, m, state_fcn=step, output_fcn=None if states else reading, y_in_x=states)
        network.init(params=params, x0=linear.x0)
        # Adam's first steps would throw a lightly damped model out of its narrow valley.
        yield trained(network, z, u, penalty, adam=ADAM_STEPS * (seed % 2))


def main(source, target):
    given = np.load(source)
    order, warm_up, states = int(given["order"]), int(given["warm_up"]), bool(given["states"])
    z, u, began = given["z"], given["u"], time.perf_counter()
    (z_mean, z_spread), (u_mean, u_spread) = ((s.mean(0), s.std(0) + (s.std(0) == 0)) for s in (z, u))
    z, u = (z - z_mean) / z_spread, (u - u_mean) / u_spread

    def run(model, penalty, commands, first_rows):
        # Over a few rows, the smoother alone leaves a network far from its best first state.
        options = {"verbosity": False, "LBFGS_refinement": True, "LBFGS_rho_x0": penalty}
        first = first_rows[0] if states else model.learn_x0(commands[:warm_up], first_rows, **options)
        return np.asarray(model.predict(np.ravel(first), commands)[0])

    if u.any():
        end = min(round(FITTED_SHARE * len(z)), MOST_ROWS)
        fitted, unseen = [slice(end)], [slice(end - warm_up, end + MOST_ROWS)]
    else:
        starts = np.linspace(0, len(z) - PIECE_ROWS, 2 * PIECES).astype(int)
        pieces = [slice(start, start + PIECE_ROWS) for start in starts]
        fitted, unseen = pieces[::2], pieces[1::2]

    def held_out(choice):
        misses = [(run(*choice, u[rows], z[rows][:warm_up]) - z[rows])[warm_up:] for rows in unseen]
        return np.nan_to_num(np.mean(np.square(misses)), nan=np.inf)

    logs = [z[rows] for rows in fitted], [u[rows] for rows in fitted]
    models = candidates(*logs, order, states, PENALTIES if len(z) <= SHORT_ROWS else PENALTIES[:2])
    best, penalty = min(product(models, STATE_PENALTIES[: 1 if states else None]), key=held_out)
    if u.any() and len(z) <= MOST_ROWS:
        best = trained(best, [z], [u], best.rho_th, adam=0)
    results = {"seconds": time.perf_counter() - began}
    for name in given["tests"]:
        pairs = zip(
            (given[f"{name}_u"] - u_mean) / u_spread, (given[f"{name}_z"] - z_mean) / z_spread, strict=True
        )
        results[name] = np.array([run(best, penalty, *pair) for pair in pairs]) * z_spread + z_mean
    np.savez(target, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
