"""Laboratories, which carry out the requests of a campaign and return the data.

Read in this order:

- `laboratory`: the request, the interface of a laboratory, and the simulated laboratory.
- `checks`: the checks of a design before it is sent, and of the data that come back.
- `folder`: a laboratory that exchanges files.
- `protocol`: the messages between a campaign and a rig.
- `tcp`: the client that sends these messages.
- `rig`: a server that answers them.
"""
