"""Which circuits run, for how many shots."""
