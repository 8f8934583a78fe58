"""What a device does to those instructions, as channels."""
