"""The accuracy of each method, against references that share no code with the package."""
