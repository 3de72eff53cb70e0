# With one choice, no copy of the first class has anywhere to go within it. Copies that
# could cross must not seep into the other class, plan after plan.
nodes: 8
choices: 1
classes: [hdd, hdd, hdd, ssd]
confine: ["", "", ssd]
objects: 9000
steps:
  - set: {n9: {class: ssd, capacity: 2}, n1: {foreign: 0.2}}
    expect: {reasons: [level], notes: ['stays at']}
