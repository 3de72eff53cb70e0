package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/loadtest"
)

// bulk is how a program with many keys calls placer.
var bulk = loadtest.Shape{Batch: 16384, Callers: 3}

// digest is the key of chunk i. Every contender makes its keys as it goes, on its own time.
func digest(i int) [sha256.Size]byte {
	var number [8]byte
	binary.BigEndian.PutUint64(number[:], uint64(i))
	return sha256.Sum256(number[:])
}

// sizes is log-normal, with a mean of 64 KiB. Chunk i has the size at i modulo its length.
var sizes = func() (all [4093]uint64) {
	const sigma = 0.8
	random := rand.New(rand.NewPCG(1, 0))
	for i := range all {
		all[i] = uint64((64 << 10) * math.Exp(sigma*random.NormFloat64()-sigma*sigma/2))
	}
	return all
}()

// hexDigits spares package hex's work, which only placer's callers would have.
var hexDigits = func() (all [256][2]byte) {
	for b := range all {
		hex.Encode(all[b][:], []byte{byte(b)})
	}
	return all
}()

func chunkKeys(from, to int) []string {
	var all strings.Builder
	var text [2 * sha256.Size]byte
	all.Grow((to - from) * len(text))
	keys := make([]string, to-from)
	for i := range keys {
		d := digest(from + i)
		for j, b := range d {
			*(*[2]byte)(text[2*j:]) = hexDigits[b]
		}
		all.Write(text[:])
		keys[i] = all.String()[i*len(text):]
	}
	return keys
}

func chunks(from, to int) []client.Object {
	objects := make([]client.Object, to-from)
	for i, key := range chunkKeys(from, to) {
		objects[i] = client.Object{Key: key, Size: sizes[(from+i)%len(sizes)]}
	}
	return objects
}

// work is one call for some chunks. It checks the answers.
type work func(ctx context.Context, caller, from, to int) error

// fresh hands out chunks that a system has not seen. Its value is how many it has.
type fresh int

// drive does work for up to most new chunks, or for limit if that is sooner.
func (f *fresh) drive(ctx context.Context, shape loadtest.Shape, most int, limit time.Duration, w work) (loadtest.Timing, error) {
	stop, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	first := int(*f)
	timing, err := shape.Drive(stop, most, func(caller, from, to int) error { return w(ctx, caller, first+from, first+to) })
	*f += fresh(timing.Keys)
	if err == nil {
		err = ctx.Err()
	}
	return timing, err
}

// rate is a contender whose figure is the keys a second of a turn's work.
func (b *bench) rate(name string, f *fresh, shape loadtest.Shape, w work) contender {
	return contender{name, func(ctx context.Context, _ int) (float64, error) {
		timing, err := f.drive(ctx, shape, math.MaxInt32, b.turn(), w)
		return timing.Rate(), err
	}}
}

func (b *bench) turn() time.Duration { return time.Duration(b.amount(1500, 100)) * time.Millisecond }

// place spreads the callers over the clients.
func place(clients ...*client.Client) work {
	return func(ctx context.Context, caller, from, to int) error {
		placements, err := clients[caller%len(clients)].Place(ctx, "", chunks(from, to))
		for i := 0; i < len(placements) && err == nil; i++ {
			if p := &placements[i]; p.Status != client.Placed {
				err = fmt.Errorf("a new key gave %+v", p)
			}
		}
		return err
	}
}

func reserveAndCommit(c *client.Client) work {
	return func(ctx context.Context, _, from, to int) error {
		placements, err := c.Reserve(ctx, "", chunks(from, to))
		if err != nil {
			return err
		}
		reservations := make([]client.Reservation, len(placements))
		for i, p := range placements {
			reservations[i] = client.Reservation{Key: p.Key, Generation: p.Generation}
		}
		outcomes, err := c.Commit(ctx, "", reservations)
		return all(client.Committed, outcomes, err)
	}
}

func all(want client.Status, outcomes []client.Outcome, err error) error {
	for i := 0; i < len(outcomes) && err == nil; i++ {
		if outcomes[i].Status != want {
			err = fmt.Errorf("want %s, got %+v", want, outcomes[i])
		}
	}
	return err
}

func locate(c *client.Client) work {
	return func(ctx context.Context, _, from, to int) error {
		records, err := c.Locate(ctx, "", chunkKeys(from, to))
		for i := 0; i < len(records) && err == nil; i++ {
			if r := &records[i]; r.State != client.StateStored || r.Size != sizes[(from+i)%len(sizes)] {
				err = fmt.Errorf("a stored key gave %+v", r)
			}
		}
		return err
	}
}

// among turns work on new chunks into work on the first known ones, round and round.
func among(known fresh, w work) work {
	return func(ctx context.Context, caller, from, to int) error {
		start := from % (int(known) - (to - from) + 1)
		return w(ctx, caller, start, start+to-from)
	}
}

func oneCaller(batch int) loadtest.Shape { return loadtest.Shape{Batch: batch, Callers: 1} }
