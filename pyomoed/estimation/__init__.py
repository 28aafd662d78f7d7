"""Fitting parameters to data, and saying how far the result can be trusted."""
