"""The limits on a table. ``docs/inputs.md`` lists them."""

MAX_LINE = 2**28
MAX_COLUMNS = 10_000_000
# A packed file is refused once it has expanded past the floor and by more than the ratio.
EXPANSION_FLOOR = 2**25
MAX_EXPANSION = 500
MAX_WORKBOOK = 2**32
