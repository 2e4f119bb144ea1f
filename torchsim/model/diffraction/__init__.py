"""The paper's propagation model."""
