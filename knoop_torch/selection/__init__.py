"""From evidence to p-values, q-values, a ranking and a size."""

TESTS = ("calibrated", "paper")
# The usual level of the knockoff literature, and the one at which the FDR is measured.
DEFAULT_FDR = 0.1
