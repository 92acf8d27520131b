"""Packets in files and on the terminal."""
