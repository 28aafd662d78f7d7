"""Models and experiments that were written for other tools.

`labeled` reads those of Pyomo.DoE and parmest, and `sbml` reads SBML files.
"""
