"""Circuits in, counts out."""
