kind: uniform
low: [-1.0]
high: [1.0]
