// Package loadtest measures a cluster that is in use, and leaves it as it was.
//
// Its objects have no size, so they weigh on no node. They are reserved and never
// committed, so nothing copies them, and deleted without drops.
package loadtest

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/units"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// ErrLeftOver means that some of a run's records may remain.
var ErrLeftOver = errors.New("the scratch records could not all be deleted")

const (
	// etcdBytes is more than a key costs, from its reservation to the rewrite after its deletion.
	etcdBytes = 256
	// cleaningTime is allowed for the last deletes, before any reservation may expire.
	cleaningTime = time.Minute
)

// Test is a load for a cluster.
type Test struct {
	Client    *client.Client
	Namespace string
	Shapes    []Shape
	// A step ends after Duration, or Keys if that is sooner.
	Duration time.Duration
	Keys     int
}

// Step is one verb, measured in one shape.
type Step struct {
	Verb string
	Shape
	Timing
}

// Run reserves, locates and deletes keys in each shape, and reports each step as
// it ends. It deletes its keys even if it fails or ctx ends.
func (t Test) Run(ctx context.Context, report func(Step)) error {
	if err := t.checkHarmless(ctx); err != nil {
		return err
	}
	for _, shape := range t.Shapes {
		r := &run{Test: t, shape: shape, salt: rand.Text()}
		// A call that was cut short might land after the clean-up, so none is.
		calls := context.WithoutCancel(ctx)
		if err := errors.Join(r.measure(ctx, calls, report), r.cleanUp(calls)); err != nil {
			return err
		}
	}
	return nil
}

func (t Test) checkHarmless(ctx context.Context) error {
	placer := placerv1.NewPlacerServiceClient(t.Client.Conn())
	config, err := placer.GetConfig(ctx, &placerv1.GetConfigRequest{Name: "pending-ttl"})
	if err != nil {
		return err
	}
	for _, setting := range config.GetSettings() {
		ttl, err := time.ParseDuration(setting.GetValue())
		if err != nil {
			return fmt.Errorf("pending-ttl: %w", err)
		}
		if t.Duration > (ttl-cleaningTime)/3 {
			return fmt.Errorf("pending-ttl is %s, so reservations could expire, and be handed to a mover, within three steps of %s and %s to clean up; "+
				"shorten the steps or raise it", ttl, t.Duration, cleaningTime)
		}
	}
	status, err := placer.GetStatus(ctx, &placerv1.GetStatusRequest{})
	if err != nil {
		return err
	}
	used, quota := status.GetEtcd().GetUsedBytes(), status.GetEtcd().GetQuotaBytes()
	limit := quota / 5 * 3 // nodes warn a little above it
	if room := (limit - min(limit, used)) / etcdBytes / uint64(len(t.Shapes)); quota > 0 && uint64(t.Keys) > room {
		return fmt.Errorf("etcd holds %s of its %s quota, which leaves safe room for steps of %d keys, not %d",
			units.FormatSize(used), units.FormatSize(quota), room, t.Keys)
	}
	return nil
}

// run is one shape's keys. They are random, so nobody else has them, and deleting one twice is safe.
type run struct {
	Test
	shape Shape
	salt  string
	// The keys from deleted up to reserved may have records.
	deleted, reserved int
}

func (r *run) measure(ctx, calls context.Context, report func(Step)) error {
	step := func(verb string, keys int, call func(context.Context, []string) error) (int, error) {
		stop, cancel := context.WithTimeout(ctx, r.Duration)
		defer cancel()
		timing, err := r.shape.Drive(stop, keys, func(_, from, to int) error { return call(calls, r.keys(from, to)) })
		if err == nil {
			err = ctx.Err()
		}
		if err == nil {
			report(Step{verb, r.shape, timing})
		}
		return timing.Keys, err
	}
	var err error
	if r.reserved, err = step("reserve", r.Keys, r.reserve); err != nil {
		return err
	}
	if _, err = step("locate", r.reserved, r.locate); err != nil {
		return err
	}
	deleted, err := step("delete", r.reserved, r.delete)
	if err == nil {
		r.deleted = deleted
	}
	return err
}

func (r *run) cleanUp(ctx context.Context) error {
	_, err := Shape{Batch: 4096, Callers: 2}.Drive(ctx, r.reserved-r.deleted, func(_, from, to int) error {
		keys := r.keys(r.deleted+from, r.deleted+to)
		err := r.delete(ctx, keys)
		if errors.Is(err, client.ErrUnavailable) {
			err = r.delete(ctx, keys) // on the next node
		}
		return err
	})
	// A caller whose delete is refused like this could not have reserved anything.
	if err == nil || errors.Is(err, client.ErrDenied) || errors.Is(err, client.ErrInvalid) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrLeftOver, err)
}

func (r *run) keys(from, to int) []string {
	keys, seed := make([]string, 0, to-from), slices.Grow([]byte(r.salt), 8)
	for i := from; i < to; i++ {
		digest := sha256.Sum256(binary.BigEndian.AppendUint64(seed, uint64(i)))
		keys = append(keys, hex.EncodeToString(digest[:]))
	}
	return keys
}

func (r *run) reserve(ctx context.Context, keys []string) error {
	objects := make([]client.Object, len(keys))
	for i, key := range keys {
		objects[i].Key = key
	}
	_, err := r.Client.Reserve(ctx, r.Namespace, objects)
	return err
}

func (r *run) locate(ctx context.Context, keys []string) error {
	records, err := r.Client.Locate(ctx, r.Namespace, keys)
	if i := slices.IndexFunc(records, func(r client.Record) bool { return r.State != client.StatePending }); i >= 0 {
		return fmt.Errorf("the key %s was reserved, and is now %s", records[i].Key, records[i].State)
	}
	return err
}

func (r *run) delete(ctx context.Context, keys []string) error {
	_, err := r.Client.Delete(ctx, r.Namespace, keys, client.DeleteOptions{NoDrop: true})
	return err
}
