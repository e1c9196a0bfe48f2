"""Filters: the law of the state given the measurements so far, and the evidence of those measurements."""
