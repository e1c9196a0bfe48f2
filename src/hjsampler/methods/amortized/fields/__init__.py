"""The amortized network of a field: one for any sensors, any times and any size.

It has the factors of the network for a few coordinates, each made convolutional: `filtering.py` and `smoothing.py`
summarise a series, `last_state.py` draws the state at its end, and `steps.py` draws each earlier state from the next.
`paths.py` puts them together.
"""
