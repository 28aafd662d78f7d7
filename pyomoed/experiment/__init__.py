"""Descriptions of experiments. Any number in them may be left blank for a design to fill."""
