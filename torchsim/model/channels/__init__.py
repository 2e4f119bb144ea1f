"""The channel from the stack to the receivers."""
