"""From a packet's samples and offsets to the log-likelihoods of its chirps' values."""
