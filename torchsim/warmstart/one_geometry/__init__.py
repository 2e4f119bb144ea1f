"""`WarmStart`, the network for a single geometry. It is kept for stored checkpoints."""
