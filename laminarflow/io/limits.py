"""Sizes beyond which an input is refused at once, before memory is set aside for it."""

MAX_VOXELS_PER_VOLUME = 2_000_000_000
MAX_VOLUMES = 100_000
MAX_TABLE_BYTES = 256 * 2**20
MAX_TABLE_CELLS = 25_000_000
MAX_JSON_BYTES = 64 * 2**20
MAX_STUDY_FILE_BYTES = 2**20
MAX_STUDY_FILE_NESTING = 16
