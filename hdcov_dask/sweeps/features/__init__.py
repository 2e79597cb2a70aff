"""One pass over panels of features."""
