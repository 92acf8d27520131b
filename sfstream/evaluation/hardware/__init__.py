"""What a recording of loud packets says about the hardware that made it."""
