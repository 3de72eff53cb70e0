# The new node is a candidate for too few objects to match the others' foreign
# bytes. It takes all that it can, and the others get level among themselves.
nodes: 8
objects: 12000
fill: 0.1
steps:
  - set:
      n1: {foreign: 0.32}
      n2: {foreign: 0.3}
      n3: {foreign: 0.3}
      n4: {foreign: 0.3}
      n5: {foreign: 0.3}
      n6: {foreign: 0.3}
      n7: {foreign: 0.3}
      n8: {foreign: 0.27}
      n9: {}
    expect:
      reasons: [level]
      level-without-last: 0.01
      notes: ['Node "n9" stays at']
