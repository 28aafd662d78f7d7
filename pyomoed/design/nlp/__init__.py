"""A design problem as one large Pyomo model, for the simultaneous method and for `to_pyomo`.

Read `program` first, which builds the model. `samples` adds what the measurements contribute to the information, and
`algebraic_form` the variables in which a criterion is written.
"""
