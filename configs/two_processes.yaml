# Two processes share each batch of 1,024 samples. With `devices: 1` the model is the same, to rounding.
out: runs/two_processes
data:
  example: pendulum
  rows: 100000
  noise: 0.01
  batch_size: 1024
model:
  features: fourier
  count: 128
trainer:
  strategy: ddp
  accelerator: cpu
  devices: 2
  max_epochs: 10
