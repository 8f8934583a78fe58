"""Patterns of branches, their circuits, and the split of the shots among them."""
