# null stands for the default, whatever the experiment says.
kind: null
width: null
depth: null
activation: null
whiten: null
