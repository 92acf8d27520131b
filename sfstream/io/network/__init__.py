"""Packets to servers."""
