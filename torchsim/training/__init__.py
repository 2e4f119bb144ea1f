"""Training with Lightning: one loop for a warm start, a user's own network and pilots."""
