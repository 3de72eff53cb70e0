// Package files tests placer as a dedup store: the built programs as separate
// processes, used by placerctl, by HTTP, and by the real restic and casync.
package files
