"""Running circuits: on Aer, on IBM Runtime, and into a run directory."""
