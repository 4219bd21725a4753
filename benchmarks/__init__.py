"""Benchmarks beside peers and the paper. Run each as `python -m benchmarks.NAME [--quick]`."""
