package clock

import (
	"testing"
	"time"
)

func TestOnlyTheWallClockSteps(t *testing.T) {
	for _, step := range []time.Duration{48 * time.Hour, -48 * time.Hour} {
		before := time.Now()
		ahead.Store(int64(step.Seconds()))
		if wall := Since(before.Round(0)); (wall - step).Abs() > time.Hour {
			t.Errorf("a step of %s moved the wall clock by %s", step, wall)
		}
		if monotonic := Since(before); monotonic < 0 || monotonic > time.Hour {
			t.Errorf("a step of %s moved the monotonic clock by %s", step, monotonic)
		}
	}
}
