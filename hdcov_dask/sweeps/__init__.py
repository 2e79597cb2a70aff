"""What is summed over the data, by the shape of its tiles."""
