"""Stores and files as a lazy samples × features matrix with labels."""
