package cluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

// patient takes a node's symptoms through time, a sample a second.
type patient struct {
	symptoms
	now time.Time
}

func newPatient() *patient { return &patient{newSymptoms(), time.Unix(1e9, 0)} }

func (p *patient) live(seconds int, each delaySample, others ...time.Duration) (last bulletin) {
	for range seconds {
		*p.current() = each
		last = p.diagnose(p.now, others)
		p.beginSample()
		p.now = p.now.Add(time.Second)
	}
	return last
}

func TestOnlyANodeThatIsFarSlowerThanMostIsSlow(t *testing.T) {
	for name, c := range map[string]struct {
		seconds int
		each    delaySample
		others  []time.Duration
		reason  string
	}{
		"a slow disk":             {3, delaySample{disk: 400 * ms}, []time.Duration{0, 0, 0}, "disk"},
		"a crawling process":      {3, delaySample{pause: 1400 * ms, disk: 100 * ms}, []time.Duration{0, 128 * ms, 128 * ms}, "pausing"},
		"one of two":              {3, delaySample{disk: time.Second}, []time.Duration{0}, "disk"},
		"two of four":             {3, delaySample{disk: time.Second}, []time.Duration{0, time.Second, 0}, "disk"},
		"two of three":            {9, delaySample{disk: time.Second}, []time.Duration{time.Second, 0}, ""},
		"a disk that works hard":  {9, delaySample{disk: 2 * time.Second, busy: true}, []time.Duration{0, 0}, ""},
		"one that then hangs":     {3, delaySample{disk: busyFloor, busy: true}, []time.Duration{0, 0}, "disk"},
		"a hiccup":                {2, delaySample{pause: time.Minute}, []time.Duration{0, 0}, ""},
		"slower, but quick":       {9, delaySample{disk: 200 * ms}, []time.Duration{0, 0}, ""},
		"the busiest of the busy": {9, delaySample{disk: 2 * time.Second}, []time.Duration{1024 * ms, 1024 * ms, 0}, ""},
		"alone":                   {9, delaySample{disk: 5 * time.Second}, nil, ""},
	} {
		got := newPatient().live(c.seconds, c.each, c.others...)
		if (got.Ailment == Slow) != (c.reason != "") || !strings.Contains(got.Reason, c.reason) {
			t.Errorf("%s: got %+v, want the reason %q", name, got, c.reason)
		}
	}
}

func TestASlowNodeIsSparedForAWhileAfterItRecovers(t *testing.T) {
	p := newPatient()
	p.live(slowSamples, delaySample{disk: time.Second}, 0)
	if got := p.live(int(slowHold/time.Second), delaySample{}, 0); got.Ailment != Slow || got.delay != 0 {
		t.Errorf("within the hold it says %+v", got)
	}
	if got := p.live(slowSamples, delaySample{}, 0); got != (bulletin{}) {
		t.Errorf("after the hold it says %+v", got)
	}
}

// Gossip is late, and no two nodes are hit at the same moment.
func TestNodesThatSlowDownAndRecoverTogetherStayHealthy(t *testing.T) {
	nodes := []*patient{newPatient(), newPatient(), newPatient()}
	said := make([]time.Duration, len(nodes))
	for second := range 60 {
		heard := slices.Clone(said)
		for i, p := range nodes {
			var load delaySample
			if second >= 5+min(i, 1) && second < 30-2*i {
				load.disk = 3 * time.Second
			}
			got := p.live(1, load, slices.Delete(slices.Clone(heard), i, i+1)...)
			if said[i] = got.delay; got.Sick() {
				t.Fatalf("at second %d node %d says %+v", second, i, got)
			}
		}
	}
}

func TestADiskFailsWhateverTheOthersDo(t *testing.T) {
	p := newPatient()
	expect := func(want Ailment, reason string) {
		t.Helper()
		if got := p.diagnose(p.now, []time.Duration{time.Hour}); got.Ailment != want || !strings.Contains(got.Reason, reason) {
			t.Fatalf("got %+v, want ailment %d and %q", got, want, reason)
		}
	}
	p.noteHanging(hungAfter - ms)
	expect(Healthy, "")
	p.noteHanging(ms)
	expect(Failed, "hung")
	p.noteProbe(0, errors.New("timed out"))
	expect(Failed, "timed out")
	for range failedProbes {
		p.noteProbe(0, nil)
		p.noteProbe(0, errors.New("once"))
		expect(Healthy, "")
	}
	for range failedProbes {
		p.noteProbe(0, errors.New("read-only file system"))
	}
	expect(Failed, "read-only file system")
}

func TestOnlyRepeatedReportsMakeANodeSick(t *testing.T) {
	p := newPatient()
	after := func(pause time.Duration, reports int, want Ailment) {
		t.Helper()
		p.now = p.now.Add(pause)
		for range reports {
			p.noteReport(p.now)
		}
		if got := p.diagnose(p.now, nil); got.Ailment != want {
			t.Fatalf("got %+v, want ailment %d", got, want)
		}
	}
	after(0, 100, Healthy) // one batch
	after(reportWindow, 1, Healthy)
	after(time.Second, 1, Healthy)
	after(time.Second, 1, Reported)
	after(reportHold, 0, Healthy)
	after(0, 1, Reported) // it has failed again at once
}

func TestABulletinFitsMemberlistAndStaysText(t *testing.T) {
	sent := bulletin{Health{Failed, "x" + strings.Repeat("é", 1000)}, 512 * ms}
	meta := sent.encode()
	got := decodeBulletin(meta)
	if len(meta) > 512 || got.Ailment != Failed || got.delay != sent.delay || got.Reason != sent.Reason[:longestReason-1] {
		t.Errorf("%d bytes gave %+v", len(meta), got)
	}
	for _, meta := range [][]byte{nil, {0x80}, {99, 0, 'x'}} {
		if got := decodeBulletin(meta); got != (bulletin{}) {
			t.Errorf("%v gave %+v", meta, got)
		}
	}
}

func TestWhatAilsMostNodesSparesNone(t *testing.T) {
	for _, c := range [][2][]Ailment{
		{{Slow, Failed, Healthy, Healthy}, {Slow, Failed, Healthy, Healthy}},
		{{Slow, Reported, Healthy}, {Healthy, Healthy, Healthy}},
		{{Slow, Failed, Healthy}, {Healthy, Failed, Healthy}},
		{{Failed, Failed, Healthy}, {Shared, Shared, Healthy}},
		{{Failed}, {Shared}},
	} {
		all := map[string]bulletin{}
		for i, ailment := range c[0] {
			all[fmt.Sprint(i)] = bulletin{Health: Health{Ailment: ailment}}
		}
		discountCommonAilments(all)
		for i, want := range c[1] {
			if got := all[fmt.Sprint(i)].Ailment; got != want {
				t.Errorf("of %v, node %d has ailment %d, want %d", c[0], i, got, want)
			}
		}
	}
}
