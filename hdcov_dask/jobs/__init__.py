"""A call as a value: its sweeps and what finishes them, to be estimated or executed."""
