"""Bytes at a path or URL: credentials, atomic writes, locks and checksums."""
