"""Channel estimation from uplink pilots that pass through the stack."""
