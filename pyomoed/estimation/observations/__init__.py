"""From a user's table to arrays of measured values, each with its noise and detection limit.

Read in this order:

- `dataset`: the public `Dataset`, a table with its experiment.
- `columns`: matching the table's headings to the model's names.
- `observations`: a dataset checked against a model, as flat arrays.
- `whitening`: matrices that make correlated errors independent.
"""
