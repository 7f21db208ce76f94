# Two masses on stiffening springs: 200,000 noisy samples, random Fourier features and mini-batches.
# For arrays of your own, replace the example by `arrays: FOLDER`. They are memory-mapped.
out: runs/random_features
data:
  example: chain
  rows: 200000
  noise: 0.01
  validation: 0.05
  batch_size: 256
model:
  features: fourier
  count: 256
  train_kernels: true
trainer:
  max_epochs: 8
