"""From sums to a statistic and a p-value, in NumPy and SciPy. Each file follows one paper."""
