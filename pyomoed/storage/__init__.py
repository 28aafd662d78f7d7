"""Saving results as JSON files, and loading them.

This package knows none of the classes that it stores. Each of those registers itself with `@storable()`.

1. `files` writes a file so that it appears whole or not at all.
2. `limits` keeps the memory and time of loading in proportion to a file's size.
3. `codec` holds the registry, and turns objects into JSON values and back.
4. `documents` adds the format's version, and holds `save` and `load`.
"""
