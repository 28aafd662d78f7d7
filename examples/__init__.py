"""Scripts to run with `pyomoed example NAME`, and to copy as starting points."""
