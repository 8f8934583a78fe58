"""Deciding what to run before any shot is paid for."""
