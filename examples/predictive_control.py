"""Steer a true plant by model predictive control, on a model identified from one noisy log.

The controller sees only noisy positions, from which an observer finds the speed and any lasting load.
The plan allows for that load, so it leaves no offset. It needs CasADi.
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
log = ph.Trajectory(t=STEP * np.arange(len(states)), x=measured, u=commands, names=names)
model = ph.identify(log, delay=0, input_map=False)
print(ph.equations(model), "\n")

# The plan is the forces over the horizon that bring the model to the set point and hold it there.
step = ph.to_casadi(model, dt=STEP)
given, forces = casadi.SX.sym("given", 4), casadi.SX.sym("forces", HORIZON)
x, load, goal, cost = given[:2], given[2], given[3], 0.01 * casadi.sumsqr(casadi.diff(forces))
for force in forces.elements():
    x = step(x, force + load)[0]
    cost += (x[0] - goal) ** 2 + 0.05 * x[1] ** 2
options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}
planner = casadi.nlpsol("planner", "ipopt", {"x": forces, "p": given, "f": cost}, options)

observer, state, plan, sent = ph.Observer(model), np.array([-0.3, 0.4]), np.zeros(HORIZON), []
spread, errors, offsets = np.std(states, 0), [], []
for set_point, true_load in ((0.5, 0.0), (-0.4, 0.0), (-0.4, 0.5)):
    rows = []
    for _ in range(80):
        estimate = observer.update(STEP * len(sent), x=state[0] + NOISE * rng.normal()).numpy()
        known = [*estimate, observer.disturbance.item(), set_point]
        plan = planner(x0=plan, p=known, lbx=-LIMIT, ubx=LIMIT)["x"]
        sent.append(float(plan[0]))
        observer.send(sent[-1])
        rows.append([state[0] - set_point, *(estimate - state)])
        state = plant(state, sent[-1] + true_load)
    settled = np.array(rows[40:])
    errors.append(np.abs(settled[:, 0] / set_point).max())
    offsets.append(np.abs(settled.mean(0)) / spread[[0, 0, 1]])
    print(
        f"Asked for {set_point} under a load of {true_load}, the true plant stays within {errors[-1]:.2%} of "
        f"it after 8 s. The observer finds a load of {observer.disturbance.item():.2f}."
    )
print(f"The largest force is {np.abs(sent).max():.6f}, and the limit is {LIMIT}.")
assert max(errors) < 0.02 and np.max(offsets) < 0.02 and np.abs(sent).max() <= LIMIT
