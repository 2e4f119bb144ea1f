"""Checks, files and the surroundings of a run."""
