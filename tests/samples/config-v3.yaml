version: 3
seed: 0
data:
  path: houses.csv
  target: price
  exclude: [listing]
  batch_size: 16
screen:
  top_k: auto
  groups: null
  draws: 2
model:
  hidden: [8]
  compact: true
  learning_rate: 0.02
trainer:
  max_epochs: 20
