"""The paper's experiments, two of our own, and the benchmarks. Run one with `python -m experiments.NAME`."""
