"""Circuits, observables and noise, turned into local channels."""
