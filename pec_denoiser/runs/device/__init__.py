"""A stored run's jobs on any other provider's device."""
