"""The design problem, and one module for each method that solves it."""
