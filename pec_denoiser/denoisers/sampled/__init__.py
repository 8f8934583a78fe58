"""The sampled denoiser of arXiv:2302.05457: a brickwall of quasiprobability channels.

Outside `denoisers/`, a wall is a `brickwall.Brickwall`, and `fit` makes denoisers of walls.
"""
