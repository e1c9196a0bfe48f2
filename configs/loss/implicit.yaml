kind: implicit
