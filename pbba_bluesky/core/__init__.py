"""Optics, planning and estimation: plain functions and data, free of Bluesky and Ophyd."""
