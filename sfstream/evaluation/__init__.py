"""Measures the real pipelines on simulated packets, as docs/sweep.md describes. The receiver imports none of it."""
