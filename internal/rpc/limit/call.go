package admission

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
	v1 "github.com/placer/placer/proto/placer/v1"
)

// paceBytes of a put count as progress, so a client that trickles cannot keep its place.
const paceBytes = 64 << 10

var (
	errSilent = rpc.Status(errors.New("the node ended the call, because the client took too long to send"))
	errUnread = rpc.Status(errors.New("the node ended the call, because the client took too long to read"))
)

// call is a call or stream that has been admitted. Its handler must not send and receive at once.
type call struct {
	gate  *Gate
	class *class
	ctx   context.Context
	// weight is what its latest request has taken of its class's bytes.
	weight int64
	// trickled is the bytes of a put since it last made progress.
	trickled int

	mu    sync.Mutex
	timer *time.Timer
	// verdict is how the present wait would end the call. It is nil between waits.
	verdict error
	since   time.Time
	// waited is the time of earlier waits since the last progress.
	waited time.Duration
	cut    error
}

func (g *Gate) admit(ctx context.Context, class *class) (*call, error) {
	if class.bytes != nil {
		if err := class.bytes.take(0); err != nil { // spares receiving it
			return nil, err
		}
	}
	if err := class.places.take(1); err != nil {
		return nil, err
	}
	return &call{gate: g, class: class, ctx: ctx}, nil
}

func (c *call) end() {
	c.unload()
	c.class.places.give(1)
}

func (c *call) unload() {
	if c.weight > 0 {
		c.class.bytes.give(c.weight)
		c.weight = 0
	}
}

// receive has decode fill request, if there is room for it.
func (c *call) receive(request any, decode func(any) error) error {
	c.unload()
	screened := rpc.Screened{Message: request, Screen: c.screen}
	c.beginWait(errSilent)
	err := decode(&screened)
	progress := true
	if piece, isPut := request.(*v1.PutObjectRequest); isPut {
		c.trickled += len(piece.GetData())
		progress, c.trickled = c.trickled >= paceBytes, c.trickled%paceBytes
	}
	if err := c.endWait(progress, err); err != nil {
		return err
	}
	return screened.Refusal
}

func (c *call) screen(request any, encoded []byte, more int) error {
	if len(encoded)+more > c.class.messageBytes {
		return rpc.Invalid("a message takes at most %d MiB, not %d bytes; split it", c.class.messageBytes>>20, len(encoded)+more)
	}
	weight, err := weigh(request, encoded)
	if err != nil || c.class.bytes == nil {
		return err
	}
	weight += int64(more)
	if err := c.class.bytes.take(weight); err != nil {
		return err
	}
	c.weight = weight
	return nil
}

// beginWait starts the clock: from here on the node waits for the client.
func (c *call) beginWait(verdict error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.verdict, c.since = verdict, time.Now()
	if first := min(c.gate.stall, c.class.idle) - c.waited; c.timer == nil {
		c.timer = time.AfterFunc(first, c.review)
	} else {
		c.timer.Reset(first)
	}
}

// endWait returns err, unless the call has been cut meanwhile.
func (c *call) endWait(progress bool, err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.timer.Stop()
	if c.verdict = nil; progress {
		c.waited = 0
	} else {
		c.waited += time.Since(c.since)
	}
	if c.cut != nil {
		return c.cut
	}
	return err
}

// review cuts a call whose client has kept it waiting for too long.
func (c *call) review() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.verdict == nil {
		return
	}
	waited, stall := c.waited+time.Since(c.since), c.gate.stall
	wanted := c.class.places.refusedWithin(stall) || c.class.bytes != nil && c.class.bytes.refusedWithin(stall)
	if waited < c.class.idle && (waited < stall || !wanted) {
		c.timer.Reset(stall / 8)
		return
	}
	c.cut = c.verdict
	// This wakes the handler. Cancelling a context would too, but then the
	// client would hear "cancelled", and neither know why nor try again.
	if stream, can := grpc.ServerTransportStreamFromContext(c.ctx).(interface{ WriteStatus(*status.Status) error }); can {
		_ = stream.WriteStatus(status.Convert(c.cut)) // it fails only if the stream has ended
	}
}
