"""Results for people: text, HTML views, plots and the report."""
