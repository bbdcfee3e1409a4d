"""What the benchmarks share: the harness, the problems, the peers, and the instruments."""
