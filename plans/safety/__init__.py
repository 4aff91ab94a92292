"""What keeps a run from harming the machine: lock, preflight, limits and restoring."""
