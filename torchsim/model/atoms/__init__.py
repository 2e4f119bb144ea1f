"""From an atom's control to its complex response."""
