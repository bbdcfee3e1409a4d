# Two processes. Each screens its own shard, and both get the mask of all the rows.
# For GPUs set accelerator to gpu; for several machines add num_nodes.
version: 1
simulation:
  rows: 5000
  features: 100
  signals: 10
data:
  batch_size: 256
model:
  compact: true
trainer:
  accelerator: cpu
  strategy: ddp
  devices: 2
  max_epochs: 10
