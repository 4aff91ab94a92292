"""Readings that another program took, and how they become the log of a run."""
