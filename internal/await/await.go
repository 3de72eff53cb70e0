// Package await lets tests wait for a condition instead of sleeping.
package await

import (
	"testing"
	"time"
)

const (
	// patience is long, since a busy machine must not fail a test.
	patience = 90 * time.Second

	shortestRest, longestRest = 20 * time.Millisecond, 200 * time.Millisecond
)

// Until waits until check returns nil, and fails the test with its last error if it never does.
func Until(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; {
		began := time.Now()
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", patience, err)
		}
		// A check that starts a program would otherwise take a core from what it waits for.
		<-time.After(min(max(4*time.Since(began), shortestRest), longestRest))
	}
}
