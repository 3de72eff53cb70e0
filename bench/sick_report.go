//go:build linux

package main

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/wait"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// A run's stretches, in steps. A step is a second, except in a quick run.
const (
	warmSteps    = 1
	healthySteps = 6
	// A fault's first graceSteps do not count towards its rate.
	graceSteps = 10
	faultSteps = 20
	// patienceSteps is when a caller gives up.
	patienceSteps = 15
)

// examine measures a cluster while it is healthy, and then under its fault.
func (b *bench) examine(s *scope, name string, p patient) error {
	ctx, step, busy := s.Context(), time.Duration(b.size(1000, 100))*time.Millisecond, p.culprit == nil
	load, err := newTraffic(s, p.asked, b.size(512, 32), patienceSteps*step)
	if err != nil {
		return err
	}
	operator := testcluster.Dial(s, p.asked[0].Addr)
	before, err := holders(ctx, operator)
	if err != nil {
		return err
	}
	running, stop := context.WithCancel(ctx)
	defer stop()
	said := make(chan []remark, 1)
	go func() { said <- watchStatus(running, operator, step/2) }()
	load.start(ctx, running, sickCallers)
	wait.Sleep(ctx, (warmSteps+healthySteps)*step)
	struck := time.Now()
	p.strike()
	if busy {
		load.start(ctx, running, (crowd-1)*sickCallers)
	}
	wait.Sleep(ctx, time.Until(struck.Add(faultSteps*step)))
	stop()
	load.callers.Wait()
	if ctx.Err() != nil {
		return ctx.Err()
	}

	b.printf("%s: %s", name, p.fault)
	met := b.printCourses(load.calls, struck, step)
	remarks := <-said
	if !busy {
		b.printNaming(remarks, p.culprit, struck)
		b.printf("half the healthy rate from %s on, with no failed call: %s\n", graceSteps*step, verdict(met))
		return nil
	}
	var names []string
	for _, n := range p.nodes {
		names = append(names, n.Name)
	}
	named := b.printNaming(remarks, names, struck)
	after, err := holders(ctx, operator)
	if err != nil {
		return err
	}
	first := len(before)
	maps.DeleteFunc(before, func(key string, nodes []string) bool { return slices.Equal(nodes, after[key]) })
	b.printf("%d of the first %d objects have other holders", len(before), first)
	b.printf("no node named, and nothing moved: %s\n", verdict(!named && len(before) == 0))
	return nil
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

// course is how one method's calls went.
type course struct {
	// healthy and sick are the calls that succeeded in a mean step, before the fault and after its grace.
	healthy, sick float64
	// steps has the calls that succeeded in each step of the fault.
	steps [faultSteps]int
	// back is the step from which all have half the healthy rate. It is faultSteps if the last one has not.
	back    int
	failed  []call
	longest time.Duration
}

func courseOf(calls []call, method string, struck time.Time, step time.Duration) (c course) {
	for _, each := range calls {
		if each.method != method {
			continue
		}
		c.longest = max(c.longest, each.ended.Sub(each.began))
		switch since := each.ended.Sub(struck); {
		case each.err != nil:
			c.failed = append(c.failed, each)
		case since >= 0 && since < faultSteps*step:
			c.steps[since/step]++
		case since < 0 && since >= -healthySteps*step:
			c.healthy++
		}
	}
	c.healthy /= healthySteps
	for i, n := range c.steps {
		if float64(n) < c.healthy/2 {
			c.back = i + 1
		}
		if i >= graceSteps {
			c.sick += float64(n)
		}
	}
	c.sick /= faultSteps - graceSteps
	return c
}

func (c course) met() bool { return c.healthy > 0 && c.sick >= c.healthy/2 && len(c.failed) == 0 }

// printCourses reports whether both methods kept half their rate, and no call failed.
func (b *bench) printCourses(calls []call, struck time.Time, step time.Duration) (met bool) {
	const row = "%-12s %10s %10s %7s %11s %7v %13s"
	b.printf(row, "", "healthy, /s", "sick, /s", "ratio", "back after", "failed", "longest call")
	met = true
	var details []string
	for _, method := range []string{http.MethodPut, http.MethodGet} {
		c := courseOf(calls, method, struck, step)
		ratio, back := "none", "never"
		if c.healthy > 0 {
			ratio = fmt.Sprintf("%.2f", c.sick/c.healthy)
		}
		if c.back < faultSteps {
			back = (time.Duration(c.back) * step).String()
		}
		b.printf(row, "placer, "+method, rounded(c.healthy/step.Seconds()), rounded(c.sick/step.Seconds()), ratio, back, len(c.failed), c.longest.Round(time.Millisecond))
		met = met && c.met()
		details = append(details, fmt.Sprintf("%ss in each %s of the fault: %s", method, step, strings.Trim(fmt.Sprint(c.steps), "[]")))
		for _, failure := range c.failed[:min(3, len(c.failed))] {
			details = append(details, fmt.Sprintf("a %s from %.1fs to %.1fs: %v", method, failure.began.Sub(struck).Seconds(), failure.ended.Sub(struck).Seconds(), failure.err))
		}
	}
	b.printf("%s", strings.Join(details, "\n"))
	return met
}

// remark is a warning in status, or a node's bad health.
type remark struct {
	at   time.Time
	text string
}

// watchStatus asks for the status until ctx ends. One that gives no answer names nobody.
func watchStatus(ctx context.Context, c *client.Client, every time.Duration) (remarks []remark) {
	for ; ctx.Err() == nil; wait.Sleep(ctx, every) {
		status, _ := placerv1.NewPlacerServiceClient(c.Conn()).GetStatus(ctx, &placerv1.GetStatusRequest{})
		for _, n := range status.GetNodes() {
			if n.GetHealth() == "sick" || n.GetHealth() == "silent" {
				remarks = append(remarks, remark{time.Now(), fmt.Sprintf("%s is %s: %s", n.GetName(), n.GetHealth(), n.GetHealthReason())})
			}
		}
		for _, warning := range status.GetWarnings() {
			remarks = append(remarks, remark{time.Now(), warning})
		}
	}
	return remarks
}

// printNaming prints the first remark that has one of the names, and reports whether there is one.
func (b *bench) printNaming(remarks []remark, names []string, struck time.Time) bool {
	for _, r := range remarks {
		if slices.ContainsFunc(names, func(name string) bool { return strings.Contains(r.text, name) }) {
			b.printf("status after %.1fs: %s", r.at.Sub(struck).Seconds(), r.text)
			return true
		}
	}
	b.printf("status never named %s", strings.Join(names, " or "))
	return false
}

func holders(ctx context.Context, c *client.Client) (map[string][]string, error) {
	byKey := map[string][]string{}
	for record, err := range c.List(ctx, "sick", client.ListOptions{}) {
		if err != nil {
			return nil, err
		}
		byKey[record.Key] = slices.Sorted(slices.Values(record.Nodes))
	}
	return byKey, nil
}
