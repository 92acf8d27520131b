"""Where well-known networks are on the air. The facts are in networks.toml."""
