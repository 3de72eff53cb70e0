# Objects get a class, change it and lose it, and a node changes its own.
nodes: 12
zones: 3
replicas: 2
layout: grouped
classes: [hdd, ssd]
confine: [""]
objects: 12000
fill: 0.2
steps:
  - reclass: {"": ssd}
    expect: {reasons: [class], level-in-classes: 0.01}
  - reclass: {ssd: hdd}
    expect: {reasons: [class], level-in-classes: 0.01, strays: 0.001}
  - set: {n1: {class: ssd}}
    expect: {reasons: [class], only-from: n1}
  - reclass: {hdd: ""}
    expect: {reasons: [level], level: 0.01}
