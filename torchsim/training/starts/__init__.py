"""Training a start on the rate: the warm starts, and a user's own network."""
