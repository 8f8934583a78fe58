"""The sampled denoiser of arXiv:2302.05457: a brickwall of quasiprobability channels."""
