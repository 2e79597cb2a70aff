"""Sums over pairs of features, and along their order."""
