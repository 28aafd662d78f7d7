"""The solution of a whole experiment by adaptive integration, from which the reported numbers come.

`integration` goes through the phases with the tools of `stepping`, and carries the sensitivities across the events.
`continuation` does so piece by piece, for a filter.
"""
