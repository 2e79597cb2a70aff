"""A lazy samples × features matrix with its labels, whatever format it came from."""
