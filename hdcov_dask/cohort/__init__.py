"""Growing cohorts: appending, saved state, analysis files and their ledger."""
