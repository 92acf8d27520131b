"""The live page: what it is told, who may see it, and its server."""
