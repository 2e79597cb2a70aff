"""Tables and sample sheets: delimited text, xlsx and Parquet."""
