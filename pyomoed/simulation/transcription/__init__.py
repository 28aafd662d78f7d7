"""An experiment as Pyomo variables and constraints, for methods that solve the model and optimise in one NLP.

Read `emission` first, which turns CasADi expressions into Pyomo ones. `equations` either writes those out or keeps
them as calls. `meshes` and `functions` prepare the elements and their equations. Then read `transcription`, which
discretises the model and its sensitivity equations.
"""
