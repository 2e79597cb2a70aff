"""Formats that hold an array, which is read in place a block at a time."""
