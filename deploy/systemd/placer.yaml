# The keys are the flags of "placer serve". As it stands, this is a lone node on loopback.
data-dir: /var/lib/placer

# For three boxes, use these lines on each before its first start. The names are their host names.
#etcd-peers: [box1=box1:2380, box2=box2:2380, box3=box3:2380]
#secrets: /etc/placer/secrets
#listen: 0.0.0.0:7400
#gossip: 0.0.0.0:7401
#http: 0.0.0.0:7402

# With a node for each disk (placer@.service), write auto in place of those three ports, and
# name one disk of each box as its member of etcd, as in box1-disk1=box1:2380.
