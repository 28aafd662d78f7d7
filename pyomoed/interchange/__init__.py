"""Models and experiments that were written for other tools.

`labeled` reads those of Pyomo.DoE and parmest, `sbml` reads SBML files, and `petab` PEtab problems.
"""
