"""Sweeps that say where a difference lies: in which sets of features, and in which features."""
