version: 5
seed: 0
data:
  path: assay.tsv
  target: grade
  transpose: true
  exclude: plate
  missing: -999
screen:
  top_k: 2
model:
  hidden: [8]
  learning_rate: 0.05
trainer:
  max_epochs: 20
