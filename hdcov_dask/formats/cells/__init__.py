"""Counts by cell: Cell Ranger's files, and loom."""
