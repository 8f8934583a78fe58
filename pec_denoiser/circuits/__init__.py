"""From a user's circuit to exactly the instructions that will run."""
