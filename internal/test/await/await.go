// Package await lets tests wait for a condition instead of sleeping.
package await

import (
	"testing"
	"time"
)

// patience is long, since a busy machine must not fail a test.
const patience = 90 * time.Second

// Until waits until check returns nil, and fails the test with its last error if it never does.
func Until(t testing.TB, check func() error) {
	t.Helper()
	poll := time.NewTicker(20 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(patience); ; <-poll.C {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", patience, err)
		}
	}
}
