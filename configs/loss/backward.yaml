kind: backward
