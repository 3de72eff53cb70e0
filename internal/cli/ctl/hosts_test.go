package ctl

import (
	"context"
	"regexp"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/estate"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func (f *fakeNode) GetStatus(context.Context, *placerv1.GetStatusRequest) (*placerv1.GetStatusResponse, error) {
	return estate.Status(), nil
}

func TestStatusOf288Nodes(t *testing.T) {
	f := startFakeNode(t)
	summary := f.run(t, "", "status").stdout
	for _, pattern := range []string{
		`(?m)^box1 +rack1 +10 hdd, 2 ssd +48,000,000 .* 124 TiB .*% +-\nbox2 .* 1 sick$`, `(?m)^box7 .* 12 down$`, `(?m)^box20 .* 12 draining$`,
		`(?m)^box2-disk5 .* sick .*\nbox11-disk12 .* no `, `(?m)^Warning: .*\(node-down\)\n  Bring it back.\n  And 11 more of this kind`, `Node box20-disk1 is draining`,
	} {
		if !regexp.MustCompile(pattern).MatchString(summary) {
			t.Errorf("the summary lacks %s:\n%s", pattern, summary)
		}
	}
	if lines := strings.Count(summary, "\n"); lines > 60 {
		t.Errorf("the summary has %d lines", lines)
	}

	for args, want := range map[string][2]int{"status --all": {288, 26}, "status --host box7": {12, 12}, "status --host box1": {12, 0}} {
		out := f.run(t, "", strings.Fields(args)...).stdout
		got := [2]int{len(regexp.MustCompile(`(?m)^box\d+-disk`).FindAllString(out, -1)), strings.Count(out, "(node-")}
		if got != want {
			t.Errorf("%s has %v nodes and conditions, want %v", args, got, want)
		}
	}
	for args, want := range map[string]int{"-o json status": 288, "-o json status --host box7": 12} {
		if got := strings.Count(f.run(t, "", strings.Fields(args)...).stdout, `"capacity"`); got != want {
			t.Errorf("%s has %d nodes, want %d", args, got, want)
		}
	}
	f.run(t, "", "status", "--host", "box99").want(t, 2, "there is no host .*box99")
	f.run(t, "", "status", "--host=").want(t, 2, "empty")
}
