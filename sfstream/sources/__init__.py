"""Where samples come from: radios and recordings."""
