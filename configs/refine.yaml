# Start from identify, add Fourier features to H and R, and refine it all. The angle is the only reading, so
# the momentum is hidden. To start from a saved model, replace `identify` and `hidden` by `file: PATH`.
out: runs/refine
data:
  files: [pendulum.csv] # relative to this file
  time: t
  sensors: [angle]
  inputs: [torque]
  validation: 0.2
  window: 30
  batch_size: 64
model:
  identify: true
  hidden: 2
  add: {H: true, R: true}
  count: 32
  loss: rollout
  learning_rate: 3.0e-4
trainer:
  max_epochs: 4
