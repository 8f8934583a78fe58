"""Objectives, and the optimisers that fit denoisers to them."""
