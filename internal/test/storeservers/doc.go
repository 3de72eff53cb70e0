// Package storeservers starts real storage servers on loopback, for tests and benchmarks. It needs a Unix.
//
//	server := storeservers.Start(t, storeservers.Nginx)
//	node := cluster.Join(server.Flags()...)
//
// A test whose server is not installed is skipped with a message. With
// PLACER_TEST_NO_SKIP set, it fails instead.
package storeservers
