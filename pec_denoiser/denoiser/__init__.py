"""What a denoiser is: its channels, their layout, their light cones, and the table file."""
