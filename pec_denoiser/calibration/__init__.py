"""Measuring a device's noise: the circuits to run, the rates that they give, and the check."""
