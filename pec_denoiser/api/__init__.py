"""The stages in a row: compile, fit, plan, run, estimate."""
