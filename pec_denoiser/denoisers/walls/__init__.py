"""A brickwall of quasiprobability channels and its instructions. `sampled/` fits it."""
