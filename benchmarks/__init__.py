"""Each module here is a benchmark: `python -m benchmarks.NAME --help`. They share `common/`."""
