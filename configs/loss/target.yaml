kind: target
