"""The ways to measure, a short file each."""
