"""How a guarded run measures: its points, sweeps, passes and steering."""
