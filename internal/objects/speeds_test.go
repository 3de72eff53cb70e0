package objects

import (
	"testing"
	"time"

	"github.com/placer/placer/placement"
)

func TestAHolderIsJudgedByItsLatencyAndItsReadsInFlight(t *testing.T) {
	const quick, slow, hung, refusing = 1, 2, 3, 4
	var s speeds
	now := time.Now()
	s.change(quick, func(s *speed) { *s = speed{latency: time.Millisecond, measured: now} })
	s.change(slow, func(s *speed) { *s = speed{latency: time.Second, measured: now} })
	s.change(hung, func(s *speed) { *s = speed{latency: time.Millisecond / 2, measured: now} })
	for range 3 {
		s.begin(hung)
	}
	s.begin(refusing)(true)
	for _, worse := range []placement.NodeID{slow, hung, refusing} {
		if s.wait(worse, now) <= s.wait(quick, now) {
			t.Errorf("holder %d is expected to take %v, and the quick one %v", worse, s.wait(worse, now), s.wait(quick, now))
		}
	}
	if later := s.wait(slow, now.Add(10*latencyMemory)); later >= s.wait(quick, now) {
		t.Errorf("the slow holder is never tried again: it is expected to take %v", later)
	}
}
