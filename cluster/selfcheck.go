package cluster

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/placer/placer/internal/wait"
)

const (
	// checkInterval is the resolution at which pauses and probes are timed.
	checkInterval  = 100 * time.Millisecond
	sampleInterval = time.Second
	probeInterval  = time.Second
)

// reportMessage tells a node that an upload to its store has failed. No message of loads is this short.
var reportMessage = []byte{0}

// Probe writes to a disk, waits for it, and returns its free bytes.
type Probe func() (free uint64, err error)

// selfCheck times a node's own process and disks, which gossip cannot see from outside.
// Nothing but the probe touches a disk, so the check goes on when one hangs.
type selfCheck struct {
	mu       sync.Mutex
	symptoms symptoms
	probing  bool
	// said is the node's bulletin.
	said bulletin
	// reportedAt is when this node last passed on a report about each identity.
	reportedAt map[string]time.Time
}

func (c *selfCheck) note(change func(*symptoms)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.symptoms)
}

func (c *selfCheck) bulletin() bulletin {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.said
}

// probeDisks writes to the node's disks and looks at its attached store once a second, until ctx ends.
func (g *Gossip) probeDisks(ctx context.Context) {
	c, free, probed := &g.check, make([]uint64, len(g.probes)), time.Now()
	for n := range wait.Every(ctx, probeInterval) {
		c.note(func(*symptoms) { c.probing = true })
		var change uint64
		var failure error
		for i, probe := range g.probes {
			now, err := probe()
			if failure = cmp.Or(failure, failing(false, err)); n > 0 {
				change = max(change, max(now, free[i])-min(now, free[i]))
			}
			free[i] = now
		}
		if g.attached != nil {
			c.note(func(s *symptoms) { s.hanging, s.onStore = 0, true })
			failure = cmp.Or(failure, failing(true, g.attached.Probe()))
		}
		c.note(func(s *symptoms) {
			c.probing = false
			s.noteProbe(float64(change)/time.Since(probed).Seconds(), failure)
		})
		probed = time.Now()
	}
}

// failing turns a probe's error, if any, into a reason.
func failing(onStore bool, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("its %s is failing (%w)", subject(onStore), err)
}

// checkSelf keeps the node's bulletin current, until ctx ends.
func (g *Gossip) checkSelf(ctx context.Context) {
	c, sampled := &g.check, time.Now()
	for slept := time.Now(); wait.Sleep(ctx, checkInterval); slept = time.Now() {
		now, others, changed := time.Now(), g.othersDelays(), false
		c.note(func(s *symptoms) {
			s.notePause(now.Sub(slept) - checkInterval)
			if c.probing {
				s.noteHanging(checkInterval) // a pause of the whole process is not the disk's fault
			}
			b := s.diagnose(now, others)
			c.said, changed = b, b != c.said
			if now.Sub(sampled) >= sampleInterval {
				s.beginSample()
				sampled = now
			}
		})
		if changed {
			_ = g.list.UpdateNode(time.Nanosecond) // it only fails to wait for the broadcast, which goes out all the same
		}
	}
}

func (g *Gossip) othersDelays() (delays []time.Duration) {
	self := g.registry.Identity()
	g.mu.Lock()
	defer g.mu.Unlock()
	for identity, b := range g.bulletins() {
		if identity != self {
			delays = append(delays, b.delay)
		}
	}
	return delays
}

// logHealth logs each change of a node's health. It runs apart from the check, since the log may be on the disk that hangs.
func (g *Gossip) logHealth(ctx context.Context) {
	logged := map[string]Health{}
	for range wait.Every(ctx, sampleInterval) {
		view := g.registry.View()
		for i := range view.Members {
			m := &view.Members[i]
			switch health := g.Health(m); {
			case health == logged[m.Identity], health.Ailment == Silent:
			case health.Sick():
				g.log.Warn("a node is sick, and takes no new copies", "node", m.Name, "reason", health.Reason)
				logged[m.Identity] = health
			default:
				g.log.Info("a node is healthy again", "node", m.Name)
				delete(logged, m.Identity)
			}
		}
	}
}

// ReportFailure tells a member that a writer could not upload to its store. The member
// counts the reports, so that all nodes come to one verdict. It does not block.
func (g *Gossip) ReportFailure(m *Member) {
	c, due := &g.check, false
	c.note(func(*symptoms) {
		if due = time.Since(c.reportedAt[m.Identity]) >= checkInterval; due {
			c.reportedAt[m.Identity] = time.Now()
		}
	})
	if !due {
		return
	}
	for _, process := range g.processesOf(m) {
		_ = g.list.SendBestEffort(&process, reportMessage) // if the store stays broken, there will be more
	}
}
