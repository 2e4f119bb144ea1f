"""The learned warm starts with their checkpoints, and a user's own start."""
