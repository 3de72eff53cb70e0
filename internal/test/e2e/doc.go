// Package e2e tests and measures the built programs, as separate processes with
// a real etcd and real gossip. Package testproc says how to choose the etcd.
//
// Without a build tag, only a quick core runs: the commands in the README, the
// links in the docs, and the CLI's scripts. The tag "long" adds the other tests
// here and the suites in the folders below, except packaging, which has its own tag.
package e2e
