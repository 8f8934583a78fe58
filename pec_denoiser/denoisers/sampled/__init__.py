"""Fitting the sampled denoiser of arXiv:2302.05457. The wall itself is in `denoisers/walls/`.

Other folders call `fit`, `regressed` and `calibrated`, and `epsilon` and `runaway` to judge a wall.
"""
