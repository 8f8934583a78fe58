"""Counts from IBM's service."""
