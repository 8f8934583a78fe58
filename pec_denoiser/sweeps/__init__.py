"""Grids of jobs."""
