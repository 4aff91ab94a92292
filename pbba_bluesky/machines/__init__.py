"""Machine descriptions, and the files that they come from."""
