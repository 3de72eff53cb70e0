//go:build linux

package main

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func TestACourseCountsFromTheFault(t *testing.T) {
	struck := time.Now()
	// during returns calls that take a second, and end in each second from first up to last.
	during := func(first, last, perSecond int) (calls []call) {
		for second := first; second < last; second++ {
			ended := struck.Add(time.Duration(second)*time.Second + time.Millisecond)
			calls = append(calls, slices.Repeat([]call{{"PUT", ended.Add(-time.Second), ended, nil}, {"GET", struck, ended, nil}}, perSecond)...)
		}
		return calls
	}
	healthy := slices.Concat(during(-7, -6, 99), during(-6, 0, 10))
	lateFailure := []call{{"PUT", struck, struck.Add(time.Minute), errors.New("too late")}}
	for name, test := range map[string]struct {
		calls []call
		sick  float64
		back  int
		met   bool
	}{
		"recovers":            {slices.Concat(during(0, 3, 1), during(3, 25, 5)), 5, 3, true},
		"relapses":            {slices.Concat(during(0, 12, 10), during(12, 20, 1)), 2.8, faultSteps, false},
		"fails after the end": {slices.Concat(during(0, 20, 10), lateFailure), 10, 0, false},
	} {
		c := courseOf(slices.Concat(healthy, test.calls), "PUT", struck, time.Second)
		if c.healthy != 10 || c.sick != test.sick || c.back != test.back || c.met() != test.met {
			t.Errorf("%s: got %+v, and met: %t", name, c, c.met())
		}
	}
}
