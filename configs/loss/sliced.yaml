kind: sliced
