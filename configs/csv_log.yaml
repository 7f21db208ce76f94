# A log from a rig, fitted by simulating short windows of it. Put in your own file and its columns.
# pendulum.csv is simulated: a torque drives a pendulum, and both states are read with 1% noise.
out: runs/csv_log
data:
  files: [pendulum.csv] # relative to this file
  time: t
  states: [angle, momentum]
  inputs: [torque]
  hold: zero
  validation: 0.2
  window: 8
  batch_size: 64
model:
  features: fourier
  count: 64
  loss: rollout
trainer:
  max_epochs: 12
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val_loss, patience: 6, check_on_train_epoch_end: false}
