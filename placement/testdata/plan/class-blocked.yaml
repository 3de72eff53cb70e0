# Nothing spills over into another class, and no copy is given up for want of a place.
nodes: 6
replicas: 2
capacities: [10, 10, 1]
classes: [hdd, hdd, ssd]
confine: [hdd]
objects: 4000
steps:
  - reclass: {hdd: tape}
    expect: {blockers: [too few nodes], advice: 'class "tape", as no node has that class', notes: [wait for a place]}
  - reclass: {tape: ssd}
    expect: {reasons: [class], blockers: [no room], advice: 'class "ssd", as the class has no room'}
  - set: {n3: {capacity: 20}, n6: {capacity: 20}}
    expect: {reasons: [class]}
  - set: {n3: {state: draining}}
    expect: {blockers: ["too few nodes: n3"], advice: 'of class "ssd" cannot leave'}
