# Objects without a class are in every zone, so only a trade with the other class can level one whose zones differ.
nodes: 12
zones: 3
classes: [hdd, ssd]
copies: [3, 3, 3, 3, 3, 3, 3, 3, 3, 1]
confine: ["", "", "", "", "", "", "", "", "", ssd]
objects: 20000
steps:
  - set: {n1: {capacity: 1.3}, n4: {capacity: 0.7}}
    expect: {reasons: [level], level-in-classes: 0.005}
