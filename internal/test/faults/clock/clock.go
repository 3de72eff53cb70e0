// Package clock is a wall clock that a test can step from outside the process.
// No release has it: the fault suite builds a placer in which it stands in for
// package time.
package clock

import (
	"os"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"
)

// Variable names a file that holds how many seconds the clock is ahead.
const Variable = "FAULTS_CLOCK_FILE"

var ahead atomic.Int64

func init() {
	path := os.Getenv(Variable)
	if path == "" {
		return
	}
	follow(path)
	go func() {
		for range time.Tick(200 * time.Millisecond) {
			follow(path)
		}
	}()
}

func follow(path string) {
	text, _ := os.ReadFile(path) // one that is missing or half written changes nothing
	if seconds, err := strconv.ParseInt(string(text), 10, 64); err == nil {
		ahead.Store(seconds)
	}
}

// Now is [time.Now]. As when a real clock is set, the monotonic reading is not moved.
func Now() time.Time {
	now := time.Now()
	// Package time offers no way to move one reading alone. Its first word has the wall seconds from bit 30.
	*(*uint64)(unsafe.Pointer(&now)) += uint64(ahead.Load() << 30)
	return now
}

// Since is [time.Since].
func Since(t time.Time) time.Duration { return Now().Sub(t) }

// Until is [time.Until].
func Until(t time.Time) time.Duration { return t.Sub(Now()) }
