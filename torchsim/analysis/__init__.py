"""The first-order analysis of what morphing gains."""
