package files

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/files/chunkkey"
)

// A pin is an object that lists chunks which no collection may delete. A put pins
// each batch before it asks which chunks the cluster has. A collection either finds
// the pin, or began before it, and then that question stamps the chunks with its
// epoch. So a put never needs its input twice, which stdin would not allow.
const (
	pinPrefix = chunkkey.PinPrefix
	pinFormat = 1
	// keysPerCall is for calls that carry no bytes.
	keysPerCall = 4096
)

type pinJSON struct {
	Format uint64    `json:"format"`
	Name   string    `json:"name"`
	Time   time.Time `json:"time"`
	Refs   []byte    `json:"refs"`
}

func encodePin(name string, now time.Time, refs []ref) ([]byte, error) {
	return json.Marshal(pinJSON{pinFormat, name, now.UTC(), appendRefs(nil, refs)})
}

func decodePin(key string, data []byte) (written time.Time, refs []ref, err error) {
	what := fmt.Sprintf("the pin %q", key)
	var pin pinJSON
	if err := decodeJSON(what, data, pinFormat, &pin); err != nil {
		return written, nil, err
	}
	refs, err = parseRefs(what, pin.Refs)
	return pin.Time, refs, err
}

// pinOwner returns the ID of the put that a pin belongs to.
func pinOwner(key string) string {
	id, _, _ := strings.Cut(strings.TrimPrefix(key, pinPrefix), "/")
	return id
}

// pins names the pins of one put, which are numbered from 0. Pin 0 is the
// put's lease, and names no chunk: a collection takes it away before the others.
type pins struct {
	id    string
	count int
}

func newPins() pins { return pins{id: rand.Text()} }

func (p pins) key(n int) string { return pinPrefix + p.id + "/" + strconv.Itoa(n) }

// next returns the key of a new pin.
func (p *pins) next() string {
	p.count++
	return p.key(p.count - 1)
}

// takeLease must have succeeded before a put stores any other pin.
func (s *Store) takeLease(ctx context.Context, name string, p *pins) error {
	return s.putPin(ctx, name, p.next(), nil)
}

func (s *Store) putPin(ctx context.Context, name, key string, refs []ref) error {
	pin, err := encodePin(name, s.now(), refs)
	if err == nil {
		_, err = s.client.PutBatch(ctx, s.namespace, []client.Blob{{Key: key, Data: pin}})
	}
	return err
}

func (p pins) inCalls(call func(keys []string) error) error {
	for first := 0; first < p.count; first += keysPerCall {
		keys := make([]string, min(keysPerCall, p.count-first))
		for i := range keys {
			keys[i] = p.key(first + i)
		}
		if err := call(keys); err != nil {
			return err
		}
	}
	return nil
}

// pinsHold reports whether no collection has taken the put for abandoned.
func (s *Store) pinsHold(ctx context.Context, p pins) (bool, error) {
	hold := true
	err := p.inCalls(func(keys []string) error {
		records, err := s.client.Locate(ctx, s.namespace, keys)
		hold = hold && !slices.ContainsFunc(records, func(r client.Record) bool { return r.State != client.StateStored || r.Unconfirmed })
		return err
	})
	return hold, err
}

func (s *Store) unpin(ctx context.Context, p pins) error {
	return p.inCalls(func(keys []string) error {
		_, err := s.client.Delete(ctx, s.namespace, keys, client.DeleteOptions{})
		return err
	})
}
