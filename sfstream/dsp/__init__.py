"""Numerical kernels: arrays in, arrays out, no streamz. Baseband runs at two samples per chip throughout."""
