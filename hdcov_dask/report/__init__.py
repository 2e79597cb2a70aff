"""The report: one HTML page for a result or an analysis."""
