"""The limits on a shape, and the projections onto them."""
