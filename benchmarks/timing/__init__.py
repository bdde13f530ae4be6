"""Time and peak memory of the solvers and their peers; run by `python -m benchmarks.run`."""
