"""Results as people read them: plots, printed analyses and the HTML page of a run."""
