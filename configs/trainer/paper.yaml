# The paper's optimiser and training paths.
batch_size: 1000
optimizer: adam
learning_rate: 1.0e-4
schedule: constant
gradient_clip: 1.0e+30  # never clips
solver: euler
dt: 0.01
