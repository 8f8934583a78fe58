"""Operators as lists of their largest Pauli strings, at any width."""
