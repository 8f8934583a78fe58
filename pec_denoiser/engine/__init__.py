"""Carrying operators through a circuit's channels. Nothing here knows of Qiskit."""
