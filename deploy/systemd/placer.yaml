# The keys are the flags of "placer serve". As it stands, this is a lone node on loopback.
data-dir: /var/lib/placer

# For three boxes, use these lines on each before its first start. The names are their host names.
#etcd-peers: [box1=box1:2380, box2=box2:2380, box3=box3:2380]
#secrets: /etc/placer/secrets
#listen: 0.0.0.0:7400
#gossip: 0.0.0.0:7401
#http: 0.0.0.0:7402
