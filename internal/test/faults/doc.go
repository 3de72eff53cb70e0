// Package faults has no code. Its tests run real clusters under faults that are
// drawn from a seed, and check what the clients saw. They need Linux. Seeds that
// freeze or fill a real disk also need root, and are skipped without it. Those on
// attached stores need nginx and rclone, and some Garage.
//
//	go test -tags long ./internal/test/faults                                          two seeds of each family
//	go test -tags long ./internal/test/faults -v -timeout 0 -run Seeds -seeds 1-200    the long run
//	go test -tags long ./internal/test/faults -v -timeout 0 -run Attached -seeds 1-200 the same on attached stores
//	go test -tags long ./internal/test/faults -v -timeout 0 -run Mutants -mutants      proof that it can fail
//
// Without the tag, only the mutants' edits are checked against the source.
//
// A seed fixes the cluster's shape, the faults and each client's choices, but not
// how they interleave, so repeat a failing one with -count. docs/reliability.md
// says what is checked.
package faults
