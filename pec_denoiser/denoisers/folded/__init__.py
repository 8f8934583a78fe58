"""The folded denoiser: measure another operator in place of the observable."""
