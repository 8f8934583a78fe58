"""Counts from a simulation in this process."""
