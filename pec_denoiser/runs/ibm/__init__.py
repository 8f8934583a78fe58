"""A stored run's jobs at IBM."""
