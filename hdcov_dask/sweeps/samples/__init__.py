"""Products between samples."""
