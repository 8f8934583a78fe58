"""Operators and channels in the Pauli basis."""
