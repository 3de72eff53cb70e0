// Package cluster keeps a node in its cluster.
//
// The [Registry] holds the map in etcd: the seed, the settings and the nodes.
// [Gossip] tells which of those nodes are alive and how loaded they are. A
// [DataDir] is the node's own memory of who it is and what it has seen, by
// which it notices an etcd that is not the one it left.
//
// Programs that use a cluster, and are not part of one, want package client.
package cluster
