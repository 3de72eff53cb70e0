// Package placement decides where objects go. It does no I/O and reads no
// clock, so a server, a forecast and a simulation run the same code.
//
// A [Map] describes a cluster. Its [Topology] names each key's candidates,
// which follow from the map alone and are the same on every platform and in
// every release. A [Chooser] picks the least full candidates.
package placement
