"""Size limits, far above real use, that turn a mistaken id column into a quick refusal."""

MAX_SOURCES = 2_000
# Beyond this many, sources of a few rows each are taken for patients.
MANY_SOURCES = 300
MAX_PERIODS = 300
MAX_LEVELS = 300
MAX_COLUMNS = 500
MAX_FEATURES = 1_000
MAX_INTERVALS = 50
MAX_CANDIDATES = 5_000
# The covariance of the library's columns has this many rows and columns: 882 MB.
MAX_LIBRARY = 10_500
# Grouped data become a row for each person.
MAX_PEOPLE = 5_000_000
MIN_SOURCE_LABELS = 10
MIN_TRAINING_ROWS = 4
