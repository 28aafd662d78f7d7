"""The journal: all that a campaign writes to disk, so that another process can resume it.

Read in this order:

- `records`: the plans, moves, rounds and results that are stored.
- `journal`: the folder, its lock, and the reading and writing of its files.
- `fingerprint`: the test of whether the model has changed since the campaign began.
"""
