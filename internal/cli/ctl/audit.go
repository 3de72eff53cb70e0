package ctl

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/placement"
)

// The kinds of finding when an inventory is compared with the directory.
const (
	findingMissing = "missing"
	findingUnknown = "unknown"
	findingSize    = "size"
)

type finding struct {
	kind, key string
	size      uint64
	message   string
	// action is what --repair or --adopt did, if it resolved the finding.
	action client.Status
}

// inventory is what a store says that it has. A store lists in its own order,
// so all of it is held in memory.
type inventory struct {
	sizes    map[placement.Key]uint64
	hasSizes bool
	// folders are the keys of the lines that are marked as folders.
	folders map[string]bool
}

// audit is the comparison of an inventory with the directory.
type audit struct {
	listed, expected          int
	missing, unknown, resized []finding
	// present are the keys that both have.
	present []string
	// folders is the inventory's, and entered has the folders in which it lists a known copy.
	folders map[string]bool
	entered map[string]bool
}

func runAudit(ctx context.Context, s *session, o fsckOptions) error {
	if err := checkNode(o.node, ""); err != nil {
		return err
	}
	listing, err := readInventory(ctx, s, o)
	if err != nil {
		return err
	}
	// With a misspelt name, every copy would look unknown.
	known, err := s.nodeNames(ctx)
	if err != nil {
		return err
	}
	if err := known.check(o.node); err != nil {
		return err
	}
	a, err := compareInventory(ctx, s, o.node, listing)
	if err != nil {
		return err
	}
	mendErr := a.resolve(ctx, s, o)
	left, err := a.print(s, o.node)
	if err != nil {
		return err
	}
	summary := fmt.Sprintf("%s should have %s in namespace %s, and the inventory lists %s", o.node, count(a.expected, "copy"), s.namespace, count(a.listed, "key"))
	if !listing.hasSizes && a.listed > 0 {
		summary += " without sizes"
	}
	found := len(a.missing) + len(a.unknown) + len(a.resized)
	switch {
	case mendErr != nil:
		s.notef("%s", summary)
		return mendErr
	case found == 0:
		s.notef("%s; they agree", summary)
	case left.total == 0:
		s.notef("%s; mended %s", summary, count(found, "finding"))
	case left.total < found:
		return fmt.Errorf("%s; mended %s, which leaves %v", summary, count(found-left.total, "finding"), left)
	default:
		return fmt.Errorf("%s; found %v", summary, left)
	}
	return nil
}

func readInventory(ctx context.Context, s *session, o fsckOptions) (inventory, error) {
	in, err := s.openInput(o.inventory, 0)
	if err != nil {
		return inventory{}, err
	}
	defer func() { _ = in.close() }() // it was only read

	type result struct {
		inventory
		err error
	}
	done := make(chan result, 1)
	go func() { // a read of stdin cannot be interrupted
		listing, err := parseInventory(s, in.reader, o.adopt)
		done <- result{listing, err}
	}()
	select {
	case <-ctx.Done():
		return inventory{}, ctx.Err()
	case r := <-done:
		if r.err != nil {
			return inventory{}, in.fault(r.err)
		}
		return r.inventory, nil
	}
}

// parseInventory takes sizes from every line if the first has one.
func parseInventory(s *session, r io.Reader, needSizes bool) (inventory, error) {
	const sampleBytes = 64 << 10
	buffered := bufio.NewReaderSize(r, sampleBytes)
	sample, err := buffered.Peek(sampleBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return inventory{}, err
	}
	_, noSize := keylist.NewReader(bytes.NewReader(sample), keylist.Size|keylist.Strict).Next()
	listing := inventory{sizes: map[placement.Key]uint64{}, folders: map[string]bool{}, hasSizes: needSizes || noSize == nil}
	need := keylist.Strict
	if listing.hasSizes {
		need |= keylist.Size
	}
	for list := keylist.NewReader(buffered, need); ; {
		entry, err := list.Next()
		if errors.Is(err, io.EOF) {
			return listing, nil
		}
		if err == nil {
			err = s.settleNamespace(&entry, false)
		}
		if err != nil {
			return inventory{}, err
		}
		if entry.Status == string(client.StateMissing) || entry.Status == string(client.StateLost) {
			continue
		}
		if entry.Folder {
			listing.folders[path.Clean(entry.Key)] = true
			continue
		}
		key := validKey(entry.Key)
		if size, twice := listing.sizes[key]; twice && size != entry.Size {
			return inventory{}, badLine(&entry, "the key %s has size %d, but %d on an earlier line", excerpt(entry.Key), entry.Size, size)
		}
		listing.sizes[key] = entry.Size
	}
}

// compareInventory removes the keys that the directory accounts for from the inventory.
func compareInventory(ctx context.Context, s *session, node string, listing inventory) (*audit, error) {
	a := &audit{listed: len(listing.sizes), folders: listing.folders, entered: map[string]bool{}}
	for record, err := range s.client.List(ctx, s.namespace, client.ListOptions{Node: node, WithTasks: true}) {
		if err != nil {
			return nil, err
		}
		key, holds := validKey(record.Key), slices.Contains(record.Nodes, node)
		size, listed := listing.sizes[key]
		if holds || slices.Contains(record.CopyingTo, node) || slices.Contains(record.DroppingFrom, node) {
			delete(listing.sizes, key)
		}
		if listed {
			for folder := path.Dir(record.Key); !a.entered[folder]; folder = path.Dir(folder) {
				a.entered[folder] = true
			}
		}
		if !holds || record.State != client.StateStored {
			continue // an upload, copy or drop is under way, so the bytes may or may not be there
		}
		a.expected++
		if !listed {
			a.missing = append(a.missing, finding{kind: findingMissing, key: record.Key, size: record.Size, message: "the store does not list this copy"})
		} else if listing.hasSizes && size != record.Size {
			message := fmt.Sprintf("the store lists %d bytes, and the directory has %d", size, record.Size)
			a.resized = append(a.resized, finding{kind: findingSize, key: record.Key, size: size, message: message})
		} else {
			a.present = append(a.present, record.Key)
		}
	}
	for key, size := range listing.sizes {
		a.unknown = append(a.unknown, finding{kind: findingUnknown, key: key.String(), size: size, message: "the directory does not know this copy"})
	}
	slices.SortFunc(a.unknown, func(x, y finding) int { return cmp.Compare(x.key, y.key) })
	return a, nil
}

func (a *audit) resolve(ctx context.Context, s *session, o fsckOptions) error {
	if !o.repair && !o.adopt {
		return nil
	}
	if err := a.checkListing(); err != nil {
		return exit.Usagef("nothing was changed, because %w", err)
	}
	if 4*len(a.missing) > a.expected && !o.force { // as is an empty inventory, unless there is nothing to change
		return fmt.Errorf("nothing was changed, because the inventory lacks %d of %s, as that of an unmounted disk or another node would; if it is right, give --force",
			len(a.missing), count(a.expected, "copy"))
	}
	if o.repair {
		outcomes, err := s.client.ReportLost(ctx, s.namespace, o.node, each.Map(a.missing, func(f finding) string { return f.key }))
		noteOutcomes(a.missing, outcomes)
		if err != nil {
			return err
		}
	}
	if o.adopt {
		nodes := []string{o.node}
		outcomes, err := s.client.Import(ctx, s.namespace, each.Map(a.unknown, func(f finding) client.Holding {
			return client.Holding{Key: f.key, Size: f.size, Nodes: nodes}
		}), client.ImportOptions{Adopt: true})
		noteOutcomes(a.unknown, outcomes)
		if err != nil {
			return err
		}
		a.present = append(a.present, each.Map(a.unknown, func(f finding) string { return f.key })...)
	}
	if o.repair {
		return a.confirm(ctx, s, o)
	}
	return nil
}

// confirm tells the directory which of the node's copies the inventory lists.
func (a *audit) confirm(ctx context.Context, s *session, o fsckOptions) error {
	outcomes, err := s.client.ConfirmCopies(ctx, s.namespace, o.node, a.present, client.ConfirmOptions{Fresh: o.fresh})
	counts := map[client.Status]int{}
	for _, outcome := range outcomes {
		counts[outcome.Status]++
	}
	if n := counts[client.Confirmed]; n > 0 {
		s.notef("confirmed %s", count(n, "copy"))
	}
	if n := counts[client.Pending]; n > 0 {
		s.notef("left %s for a mover to make again, since an old disk may have other bytes under the same name", count(n, "copy"))
	}
	if n := counts[client.Stale]; n > 0 {
		s.notef("left %s in doubt; list the store again now, and give that list with --fresh", count(n, "copy"))
	}
	return err
}

func noteOutcomes(findings []finding, outcomes []client.Outcome) {
	for i, o := range outcomes {
		if o.Status == client.Conflict || o.Status == client.Refused {
			findings[i].message += ", and it cannot be mended: " + o.Reason
		} else {
			findings[i].action = o.Status
		}
	}
}

// print returns the findings that were not resolved.
func (a *audit) print(s *session, node string) (*tally, error) {
	left := new(tally)
	out := s.newRows("kind", "namespace", "key", "node", "action", "message")
	for _, findings := range [][]finding{a.missing, a.unknown, a.resized} {
		for _, f := range findings {
			if f.action == "" {
				left.add(f.kind)
			}
			out.name(f.kind)
			out.name(s.namespace)
			out.key(f.key)
			out.name(node)
			out.name(string(f.action))
			out.prose(f.message)
			out.end()
			if err := out.flushIfFull(); err != nil {
				return nil, err
			}
		}
	}
	return left, out.flush()
}
