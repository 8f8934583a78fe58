"""Figures of values, and the style of all figures. Only these load Matplotlib for a result."""
