"""Adaptive integration of a model with its sensitivities.

Read `integration` first, which goes through the phases of an experiment and handles the events between them. Then
read `sundials`, which integrates within one phase by CVODES or IDAS.
"""
