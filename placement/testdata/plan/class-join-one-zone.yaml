# Each zone holds every object of the class, so only the objects without a class can level
# its zones. Too few of them have the new node as a candidate, and the rest go by chains.
nodes: 12
zones: 3
classes: [hdd, ssd]
copies: [3, 1, 1, 2, 2, 2]
confine: [hdd, ssd, ssd, "", "", ""]
objects: 60000
steps:
  - set: {n13: {zone: z1, class: hdd}}
    expect: {reasons: [level], gain: 1.5, level-in-classes: 0.005}
