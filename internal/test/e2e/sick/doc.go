// Package sick tests, on real processes, that a cluster goes around a node that hangs or crawls.
// The rates that it keeps up meanwhile are in the benchmark "sick".
package sick
