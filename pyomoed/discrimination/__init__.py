"""Telling rival models apart: fitting them to the same data, and designing the experiment that decides."""
