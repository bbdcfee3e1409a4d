version: 4
seed: 0
data:
  path: trial.csv
  target: [relapse, days]
  task: survival
  clusters: patient
  sample_weight: weight
screen:
  keep: [age]
model:
  hidden: [8]
  compact: true
  learning_rate: 0.02
trainer:
  max_epochs: 20
