# The Silverbox, an electronic Duffing oscillator, from one voltage. Nothing is known of its equations:
# every part is made of Fourier features, and starts as a linear fit. The log is not in this project:
#   torchph fit --config configs/silverbox.yaml --data.files FOLDER/train.csv
out: runs/silverbox
checkpoint_every: 100
data:
  time: t
  inputs: [u]
  states: [v]
  hold: cubic
  validation: 0.05
  window: 12
  batch_size: 64
model:
  hidden: 1
  features: fourier
  count: 32
  loss: rollout
trainer:
  max_steps: 500
  val_check_interval: 100
