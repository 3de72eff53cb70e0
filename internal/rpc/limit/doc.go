// Package limit bounds what callers can hold on a node.
//
// A [Gate] bounds users' calls. A call that is over a limit is refused at once,
// as not applied, and is never queued. Calls between nodes do not count: each
// serves a user's call that some node has admitted, so making them wait could
// only deadlock.
//
// A [Port] bounds connections. It never refuses a new one, or a crowd could lock
// out health checks and other nodes. It closes an old one instead: the one that
// has been quiet for longest, of the host that has the most.
package limit
