"""An experiment as Pyomo variables and constraints, for methods that solve the model and optimise in one NLP.

Read `emission` first, which turns CasADi expressions into Pyomo ones. Then read `transcription`, which discretises
the model and its sensitivity equations.
"""
