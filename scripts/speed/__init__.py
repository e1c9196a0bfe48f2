"""The benchmark against other packages. `bench` runs it, and the other modules are its parts."""
