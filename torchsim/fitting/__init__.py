"""Making the stack apply a given matrix."""
