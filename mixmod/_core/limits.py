"""Sizes beyond which mixmod refuses at once, before allocating. docs/limits.md explains each."""

MAX_COMPONENTS = 10_000
MAX_FULL_COVARIANCE_COLUMNS = 5_000
MAX_FULL_COVARIANCE_CELLS = 250_000_000
MAX_LEVELS = 10_000
MAX_MODEL_FILE_BYTES = 2**32
MAX_MODEL_JSON_BYTES = 2**28
MAX_LINKAGE_ROWS = 10_000
