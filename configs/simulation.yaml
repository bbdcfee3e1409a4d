# The paper's simulation (Algorithm 4), with enough rows to train a network on.
version: 1
simulation:
  rows: 400
  features: 100
  signals: 10
  correlation: 0.25
  noise_variance: 1.0
screen:
  fdr: 0.1
