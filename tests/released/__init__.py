"""What version 0.1.0 computed, exported and stored, held through public names only.

`cases.CASES` is the table. `record` ran it on that version, and `test_released` replays it.
"""
