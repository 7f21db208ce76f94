# Train the constants of your own equations, from the angle alone. `add: {R: true}` would learn a loss that they
# lack, and `identify: true` would first fit them by least squares and add the terms that they need.
out: runs/equations
data:
  files: [pendulum.csv] # relative to this file
  time: t
  sensors: [angle]
  inputs: [torque]
  validation: 0.2
  window: 30
  batch_size: 64
model:
  equations: pendulum_equations.yaml
  loss: rollout
  learning_rate: 0.05
trainer:
  max_epochs: 10
