"""Reading a Pyomo block into a DAE. Nothing outside this package needs Pyomo to evaluate a model."""
