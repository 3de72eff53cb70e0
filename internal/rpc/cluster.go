package rpc

// ClusterHeader carries the ID of the cluster that a call is meant for, since an
// address can be, or pass to, a node of another cluster.
const ClusterHeader = "placer-cluster"
