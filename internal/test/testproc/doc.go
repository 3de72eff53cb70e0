// Package testproc runs the built programs as child processes, for tests and
// benchmarks. It needs a Unix.
//
//	c := testproc.Start(t, 3, "--replicas", "2")
//	c.Nodes[0].Kill()
//	c.Ctl("a 1KB\n", "place", "-f", "-").Want(0)
//	c.Nodes[0].Restart()
//
// A node can be made sick. [Node.OwnDisk] gives it a disk that can hang or fill up,
// and [Process.Crawl] makes it slow.
//
// A suite's own rig has only what is special to that suite. Helpers that two
// suites need belong here, or in teststore if they stand in for a user's store.
//
// Children end with their test, or with the test process if that dies. A test
// that fails prints the end of their logs. Two variables change what runs:
//
//	PLACER_TEST_BIN   a directory with placer and placerctl, instead of building them
//	PLACER_TEST_ETCD  an etcd program, instead of the embedded server run as a child
package testproc
