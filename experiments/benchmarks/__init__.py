"""The figures of docs/benchmarks.md. Each script prints its tables, and times its rivals in the same run."""
