// Package e2e tests and measures the built programs, as separate processes with
// a real etcd and real gossip. Package testproc says how to choose the etcd.
package e2e
