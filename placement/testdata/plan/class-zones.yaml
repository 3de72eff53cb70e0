# Zones count within the class: this one has two of the four, so one of them has two of the three copies.
nodes: 12
zones: 4
replicas: 3
classes: [hdd, ssd]
confine: [ssd]
objects: 6000
fill: 0.2
steps:
  - expect: {level-in-classes: 0.01}
  - set: {n13: {zone: z1, class: ssd}}
    expect:
      reasons: [level, repair]
      notes: ['Zone "z1" has the share', 'Zone "z2"', 'while class "ssd" is']
