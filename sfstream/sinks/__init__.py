"""Where samples and packets go: files and the terminal."""
