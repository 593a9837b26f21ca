"""Size limits for the readers of files and messages.

Without them one huge record, or a damaged length field, could exhaust a worker's memory and stop
the job.
"""

from fastgame_beam.transforms.inputs.values.columns import Unreadable

# How much is handled at a time. These change speed and memory, and never a result.
BATCH_ROWS = 1 << 17
BATCH_BYTES = 32 << 20
SPLIT_BYTES = 8 << 20

# A larger record of a file keeps its row, with `TOO_LARGE` for the values that do not fit.
MAX_RECORD_BYTES = 8 << 20
TOO_LARGE = Unreadable(f"is over the limit of {MAX_RECORD_BYTES >> 20} MiB, or nested too deeply")

# A file that exceeds one of these is refused.
MAX_BLOCK_BYTES = 64 << 20  # of an Avro or Hadoop block, once it is decompressed
MAX_BLOCK_RECORDS = 1 << 23
MAX_HEADER_BYTES = 16 << 20
MAX_NESTING = 64  # levels of a schema
MAX_SCHEMA_TYPES = 100_000
