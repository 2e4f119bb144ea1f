"""The energy-conserving propagation model."""
