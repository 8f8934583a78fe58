"""Exact properties of ideal, noisy and denoised circuits."""
