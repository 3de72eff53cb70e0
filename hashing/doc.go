// Package hashing turns one shared seed into the hash functions that every
// node and client of a cluster agrees on.
//
// A [Seed] gives a [Stream] of pseudorandom words. The stream fills a
// [Reducer], which maps byte strings to 64 bits, and a [Tabulation], which
// maps those 64 bits to as many hash words as the caller needs.
// A [Sketcher] uses both to sample a set, so that sets can be compared.
//
// Every value is the same on all platforms and in all releases. The functions
// are not cryptographic: whoever knows the seed can choose keys that collide.
package hashing
