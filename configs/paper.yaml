# The paper's exact algorithm: ridgeless regression, Algorithm 3's ranking, a fixed length.
version: 1
simulation:
  rows: 400
  features: 100
  signals: 10
screen:
  statistic: ridgeless
  test: paper
  groups: null
  layers: 3
  top_k: 10
