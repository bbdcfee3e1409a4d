# scikit-learn's digits among 940 decoy columns. Needs the sklearn extra.
version: 1
data:
  example: digits
screen:
  fdr: 0.1
model:
  hidden: [128, 64]
trainer:
  max_epochs: 60
