"""A gateway's excerpts on their way to a fusion host."""
