"""Where samples come from, and where samples and packets go."""
