# The arguments of ph.from_equations, for equations.yaml. The constants are first guesses.
states: [q, p]
inputs: [torque]
H: p^2/(2*inertia) + k*(1 - cos(q))
J: [[0, 1], [-1, 0]]
R: [0, b]
G: [0, 1]
sensors: {angle: q}
constants: {inertia: 0.7, k: 1.4, b: 0.5}
