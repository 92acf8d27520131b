"""LoRa's physical layer: the coding chain, the chirps and their timing."""
