"""From evidence to p-values, q-values, a ranking and a size."""

TESTS = ("calibrated", "paper")
