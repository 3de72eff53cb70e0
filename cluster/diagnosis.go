package cluster

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"time"
)

const (
	// A node is slow if the median of its last slowSamples is over slowFloor, and
	// slowFactor times what most other nodes have lately had at worst.
	slowSamples = 5
	slowFloor   = 300 * time.Millisecond
	slowFactor  = 4
	// A disk whose contents change by busyRate bytes a second is working hard, as during a join or a
	// large put. Its probes queue behind that work, so it has busyFloor instead.
	busyRate  = 4 << 20
	busyFloor = 3 * time.Second
	// storeFloor is for an attached store, which may be a busy server far away.
	storeFloor = 3 * time.Second
	// recentSamples is how far back "lately" goes. It is longer than slowSamples, so
	// that in a busy cluster the others' figures rise sooner and fall later than one's own.
	recentSamples = 15
	// slowHold keeps a node that recovers as soon as it is spared from coming and going.
	slowHold = 30 * time.Second

	// A disk has failed once a probe has hung for hungAfter, or failedProbes in a row gave errors.
	hungAfter    = 10 * time.Second
	failedProbes = 3

	// A node is reported once writers' uploads have failed in reportsNeeded distinct seconds
	// within reportWindow. It then takes no copies, so reports stop, and after reportHold it is tried again.
	reportsNeeded = 3
	reportWindow  = 5 * time.Minute
	reportHold    = time.Minute
)

// delaySample is the longest waits in about one second.
type delaySample struct {
	// pause is how late the process woke from a sleep, and disk how long a probe took.
	pause, disk time.Duration
	// busy is set if the disk was working hard.
	busy bool
	// store is how long a probe of the attached store took.
	store time.Duration
}

func subject(onStore bool) string {
	if onStore {
		return "store"
	}
	return "disk"
}

func (s delaySample) delay() time.Duration { return max(s.pause, s.disk, s.store) }

// symptoms are what a node knows about itself. It does no I/O, and reads no clock.
type symptoms struct {
	// samples has the newest last, and the newest is still being taken.
	samples []delaySample
	// hanging is how long the process has run while the present probe has not returned.
	hanging time.Duration
	// onStore is set while that probe waits for the attached store.
	onStore bool
	// probeErrors counts the probes in a row that have failed, and probeErr is the latest, as a reason.
	probeErrors int
	probeErr    error
	// busy is what the latest probe found.
	busy bool
	// reports are the times of writers' latest reports.
	reports []time.Time

	slowUntil  time.Time
	slowReason string
}

func newSymptoms() symptoms { return symptoms{samples: make([]delaySample, recentSamples)} }

func (s *symptoms) current() *delaySample { return &s.samples[len(s.samples)-1] }

func (s *symptoms) beginSample() { s.samples = append(s.samples[1:], delaySample{busy: s.busy}) }

func (s *symptoms) notePause(pause time.Duration) { s.current().pause = max(s.current().pause, pause) }

// noteHanging adds running time to the probe that is under way.
func (s *symptoms) noteHanging(more time.Duration) {
	s.hanging += more
	if !s.onStore {
		s.current().disk = max(s.current().disk, s.hanging)
	} else if s.hanging >= storeFloor {
		s.current().store = max(s.current().store, s.hanging)
	}
}

// noteProbe takes the bytes a second by which the disk's contents have changed since the probe before.
func (s *symptoms) noteProbe(rate float64, err error) {
	switch {
	case err == nil:
		s.probeErrors = 0
	case s.hanging >= hungAfter: // a hang that ends in a time-out is no recovery
		s.probeErrors = failedProbes
	default:
		s.probeErrors++
	}
	s.hanging, s.onStore, s.probeErr, s.busy = 0, false, err, rate >= busyRate
	s.current().busy = s.current().busy || s.busy
}

func (s *symptoms) noteReport(now time.Time) {
	if len(s.reports) == 0 || now.Sub(s.reports[len(s.reports)-1]) >= time.Second {
		s.reports = append(s.reports[max(0, len(s.reports)+1-reportsNeeded):], now)
	}
}

// diagnose returns what the node should say about itself. others has each other node's delay.
func (s *symptoms) diagnose(now time.Time, others []time.Duration) bulletin {
	s.compare(now, others)
	b := bulletin{delay: coarse(slices.MaxFunc(s.samples, byDelay).delay())}
	switch {
	case s.hanging >= hungAfter:
		b.Health = Health{Failed, "its " + subject(s.onStore) + " has hung"}
	case s.probeErrors >= failedProbes:
		b.Health = Health{Failed, s.probeErr.Error()}
	case now.Before(s.slowUntil):
		b.Health = Health{Slow, s.slowReason}
	case len(s.reports) == reportsNeeded && now.Sub(s.reports[reportsNeeded-1]) < reportHold &&
		s.reports[reportsNeeded-1].Sub(s.reports[0]) < reportWindow:
		b.Health = Health{Reported, "writers report that uploads to its store fail"}
	}
	return b
}

func (s *symptoms) compare(now time.Time, others []time.Duration) {
	latest := slices.Clone(s.samples[len(s.samples)-slowSamples:])
	for i := range latest {
		if latest[i].busy && latest[i].disk < busyFloor {
			latest[i].disk = 0
		}
	}
	slices.SortFunc(latest, byDelay)
	median := latest[slowSamples/2]
	if len(others) == 0 || median.delay() < max(slowFloor, slowFactor*slices.Sorted(slices.Values(others))[len(others)/2]) {
		return
	}
	s.slowUntil, s.slowReason = now.Add(slowHold), fmt.Sprintf("its %s is far slower than most nodes' %[1]ss", subject(median.store > median.disk))
	if median.pause > max(median.disk, median.store) {
		s.slowReason = "its process keeps pausing, as on a machine that swaps or is short of CPU"
	}
}

func byDelay(a, b delaySample) int { return cmp.Compare(a.delay(), b.delay()) }

// coarse rounds to a power of two, and a short delay to 0, since each change is broadcast to all nodes.
func coarse(delay time.Duration) time.Duration {
	if delay < slowFloor/slowFactor {
		return 0
	}
	return time.Millisecond << (bits.Len64(uint64(delay.Milliseconds()*3/2)) - 1)
}
