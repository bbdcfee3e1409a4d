version: 6
seed: 0
network_seed: 1
data:
  path: houses.csv
  target: price
screen:
  top_k: 3
  enabled: true
  cache: screenings
model:
  hidden: [8]
trainer:
  max_epochs: 2
