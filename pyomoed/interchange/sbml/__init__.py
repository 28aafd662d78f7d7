"""Reading SBML files, with python-libsbml.

1. `reading` has the public function, and shows the steps.
2. `document` opens a file within the limits on its size, validates it and flattens its submodels.
3. `description` turns the document into a `network`, which knows nothing of libsbml. `mathml` gives its `formula`s, and
   `units` its units.
4. `rounding` replaces each floor of a changing quantity by a counter.
5. `block` builds the Pyomo block, with the `roles` of the quantities.
"""
