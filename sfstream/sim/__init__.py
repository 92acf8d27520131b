"""A simulated transmitter and channel. The receiver imports none of it."""
