"""The fixed limits. ``docs/limits.md`` lists them, with those that follow from memory."""

MAX_LINE = 2**28
MAX_COLUMNS = 10_000_000
# A packed file is refused once it has expanded past the floor and by more than the ratio.
EXPANSION_FLOOR = 2**25
MAX_EXPANSION = 500
MAX_WORKBOOK = 2**32
MAX_ANALYSIS = 2**24

MAX_SAMPLES = 100_000_000
MAX_VALUES = 10**15
MAX_CHUNKS = 20_000_000
MAX_CHUNK_BYTES = 2**35

MAX_SETS = 10_000_000
MAX_MEMBERS = 100_000_000
# With a design, the robust calibration permutes buckets above this many samples.
MAX_DESIGN_SAMPLES = 3_000
MAX_BUCKETS = 1_000
MAX_RESAMPLES = 100_000_000
MAX_WORKERS = 1_024
