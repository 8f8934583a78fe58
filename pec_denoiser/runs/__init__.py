"""Runs that are kept in a directory, so that no shot is lost or paid for twice."""
