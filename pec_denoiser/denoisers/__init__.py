"""What undoes the noise, and how it is fitted."""
