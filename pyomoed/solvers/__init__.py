"""IPOPT behind one small interface, and ways to spread and stop long searches."""
