# No object has anywhere else to go.
nodes: 5
choices: 1
objects: 3000
steps:
  - set: {n1: {foreign: 0.2}}
    expect: {notes: ['Node "n1" stays at']}
