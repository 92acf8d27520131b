"""Branches of one receiver in several processes."""
