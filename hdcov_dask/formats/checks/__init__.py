"""Checks on what was read: rows that are no features, and values that are no measurements."""
