"""A brickwall of quasiprobability channels, and the instructions that run it. `sampled/` fits it."""
