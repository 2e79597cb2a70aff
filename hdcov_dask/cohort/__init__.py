"""Growing cohorts: appending, analysis files and their ledger."""
