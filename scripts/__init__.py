"""Measurements and checks that are too slow for the tests. Run each from the repository's root.

python -m scripts.<folder>.<name>
"""
