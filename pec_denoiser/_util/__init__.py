"""Plumbing that knows no physics."""
