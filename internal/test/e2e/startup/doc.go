// Package startup tests, on real processes, what nodes and clients do when they
// start beside the wrong disk or the wrong cluster.
package startup
