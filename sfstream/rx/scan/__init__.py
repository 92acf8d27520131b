"""Finding LoRa in a band without being told anything."""
