"""The sizes that bound memory. Beyond a ``MAX`` one mixmod refuses at once; docs/limits.md explains each."""

MAX_COMPONENTS = 10_000
MAX_FULL_COVARIANCE_COLUMNS = 5_000
MAX_FULL_COVARIANCE_CELLS = 250_000_000
MAX_LEVELS = 10_000
MAX_MODEL_FILE_BYTES = 2**32
MAX_MODEL_JSON_BYTES = 2**28
MAX_LINKAGE_ROWS = 10_000


def block_size_for(row_width: int) -> int:
    """Enough rows to hide the cost of each call, and few enough for about 25 MB of temporaries."""
    return int(min(max(3 * 2**20 // row_width, 32), 16384))
