"""Telling rival models apart: fitting them to the same data, and designing the experiment that decides.

Read in this order:

- `rivals`: the public `Rival`, and ranking rivals by their fits.
- `problem`: `design_discrimination`, which hands a criterion to the design methods.
- `divergence`: the criteria that compare the rivals' predictions directly.
- `refitting`: Munack's criteria, which first fit one rival to the predictions of another.
- `curvature`: the curvature of a noisy curve, which the last two share.
- `inflection`: a criterion for the inflection points of a planned respirogram.
- `measured_inflections`: the inflection points of a measured one.
"""
