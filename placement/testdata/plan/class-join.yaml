# Three copies on hard disks, one on SSDs, and two on either. The classes are unequally full, and stay so.
nodes: 12
zones: 3
hosts: 2
capacities: [4, 1, 4, 2, 4, 1, 2, 2, 2, 1, 2, 2]
classes: [hdd, ssd]
copies: [3, 1, 2]
confine: [hdd, ssd, ""]
objects: 60000
steps:
  - expect: {level-in-classes: 0.005}
  - set: {n13: {zone: z1, class: ssd}}
    expect: {reasons: [level], gain: 1.03, level-in-classes: 0.005}
