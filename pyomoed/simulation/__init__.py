"""Solving a model under an experiment: by adaptive integration, and by collocation with exact derivatives.

Throughout, a *jet* is an array whose second-to-last axis holds a value and then its derivatives in some
directions, usually the parameters.
"""
