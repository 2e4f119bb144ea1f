"""Sweeps: many solves on the same drops, resumable, with tables and curves."""
