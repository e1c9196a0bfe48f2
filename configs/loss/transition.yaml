kind: transition
