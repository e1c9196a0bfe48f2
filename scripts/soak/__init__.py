"""Generated problems that mix the features, held to independent answers. `make soak` runs hundreds of them."""
