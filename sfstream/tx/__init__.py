"""Sending plans from a software radio, or into a file."""
