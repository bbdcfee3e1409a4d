"""From a design to the evidence for each copy of each group."""

# The names that `statistic=` takes, each with its class. The command line lists them without
# waiting for torch, so the classes are named and not imported.
STATISTICS = {
    "auto": "knoop_torch.statistics.auto:Auto",
    "reweighted": "knoop_torch.statistics.reweighted:Reweighted",
    "ridgeless": "knoop_torch.statistics.ridgeless:Ridgeless",
    "neural": "knoop_torch.statistics.neural:Neural",
}
