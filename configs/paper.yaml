# The paper's circuit, from its sixteen samples, by Algorithm 1. An epoch solves up to five semidefinite programs.
out: runs/paper
data:
  example: circuit
  validation: 0
model:
  H: &kernel
    class_path: Gaussian
    init_args: {lengthscale: 1.0}
  R: *kernel
  # Write *kernel for these two as well, to fit with nothing known.
  J: [[0, 1], [-1, 0]]
  G: [[0], [1]]
  features: exact
  solver:
    class_path: ConvexConcave
    init_args: {max_iterations: 5}
  alpha: 1.0e-6
  beta: 1.0e-6
  gamma: 1.0e-6
trainer:
  max_epochs: 20
