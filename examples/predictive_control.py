"""Steer a true plant by model predictive control, on a model identified from one noisy log.

The controller sees only noisy positions, from which an observer finds the speed. It needs CasADi.
"""

import casadi
import numpy as np
from scipy.integrate import solve_ivp

import torchph as ph

STEP, LIMIT, NOISE, HORIZON = 0.2, 1.5, 0.005, 15
rng = np.random.default_rng(0)


def plant(x: np.ndarray, u: float) -> np.ndarray:
    """Return the state of a mass on a stiffening spring, one step later."""
    run = solve_ivp(
        lambda t, x: [x[1], u - 2 * x[0] - x[0] ** 3 - 0.5 * x[1]], (0, STEP), x, rtol=1e-8, atol=1e-10
    )
    return run.y[:, -1]


# One experiment gives the model.
commands, states = rng.uniform(-LIMIT, LIMIT, 48).repeat(5), [np.zeros(2)]
for command in commands[:-1]:
    states.append(plant(states[-1], command))
measured = states + NOISE * rng.normal(size=(len(states), 2))
names = ph.Names(states=["position", "speed"], inputs="force")
model = ph.identify(ph.Trajectory(t=STEP * np.arange(len(states)), x=measured, u=commands, names=names))
print(ph.equations(model), "\n")

# The plan is the forces over the horizon that bring the model to the set point and hold it there.
function = ph.to_casadi(model)
start, goal, forces = casadi.SX.sym("start", 2), casadi.SX.sym("goal"), casadi.SX.sym("forces", HORIZON)
x, cost = start, 0.01 * casadi.sumsqr(casadi.diff(forces))
for force in forces.elements():
    a = function(x, force)[0]
    b = function(x + STEP / 2 * a, force)[0]
    c = function(x + STEP / 2 * b, force)[0]
    x = x + STEP / 6 * (a + 2 * b + 2 * c + function(x + STEP * c, force)[0])
    cost += (x[0] - goal) ** 2 + 0.05 * x[1] ** 2
options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}
planner = casadi.nlpsol(
    "planner", "ipopt", {"x": forces, "p": casadi.vertcat(start, goal), "f": cost}, options
)

observer, state, plan, row = ph.Observer(model), np.array([-0.3, 0.4]), np.zeros(HORIZON), 0
errors, sent = [], []
for set_point in (0.5, -0.4):
    positions = []
    for _ in range(50):
        estimate = observer.update(STEP * row, x=state[0] + NOISE * rng.normal())
        plan = planner(x0=plan, p=[*estimate.tolist(), set_point], lbx=-LIMIT, ubx=LIMIT)["x"]
        sent.append(float(plan[0]))
        observer.send(sent[-1])
        state, row = plant(state, sent[-1]), row + 1
        positions.append(state[0])
    errors.append(np.abs(np.array(positions[25:]) / set_point - 1).max())
    print(f"Asked for {set_point}, the true plant stays within {errors[-1]:.2%} of it after 5 s.")
print(f"The largest force is {np.abs(sent).max():.6f}, and the limit is {LIMIT}.")
assert max(errors) < 0.02 and np.abs(sent).max() <= LIMIT
