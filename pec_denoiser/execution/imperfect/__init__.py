"""A simulated device that differs from what it publishes."""
