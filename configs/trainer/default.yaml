# null stands for the default, whatever the experiment says.
max_steps: null
batch_size: null
optimizer: null
learning_rate: null
schedule: null
gradient_clip: null
solver: null
dt: null
