"""Bounds on what one file or message can make a reader hold."""

BATCH_ROWS = 1 << 17
BATCH_BYTES = 32 << 20
SPLIT_BYTES = 8 << 20

MAX_RECORD_BYTES = 8 << 20
MAX_BLOCK_BYTES = 64 << 20
MAX_BLOCK_RECORDS = 1 << 23
MAX_HEADER_BYTES = 16 << 20
MAX_NESTING = 64
MAX_SCHEMA_TYPES = 100_000
