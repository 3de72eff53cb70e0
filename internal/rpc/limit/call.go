package limit

import (
	"errors"
	"sync"
	"time"

	"github.com/placer/placer/internal/rpc"
	v1 "github.com/placer/placer/proto/placer/v1"
)

// A put makes progress with each putProgressBytes, so a client that trickles cannot keep its slot.
const putProgressBytes = 64 << 10

var (
	errSlowToSend = rpc.Status(errors.New("the node ended the call, because the client took too long to send"))
	errSlowToRead = rpc.Status(errors.New("the node ended the call, because the client took too long to read"))
)

// call is a call or stream that has been admitted. Its handler must not send and receive at once.
type call struct {
	gate  *Gate
	class *class
	// waited is how long the client has kept the call waiting since it last made progress.
	waited time.Duration
	// trickled is how many bytes a put has brought since then.
	trickled int

	// mu is needed because a receive that has been given up goes on in the background.
	mu sync.Mutex
	// weight is what the latest request has taken of the class's bytes.
	weight int64
	// cut is set once the node has given up on the client.
	cut error
}

// admit returns a call that holds a slot of its class until it ends.
func (g *Gate) admit(class *class) (*call, error) {
	if class.bytes != nil {
		if err := class.bytes.take(0); err != nil { // so that a request with no chance is not received
			return nil, err
		}
	}
	if err := class.slots.take(1); err != nil {
		return nil, err
	}
	return &call{gate: g, class: class}, nil
}

func (c *call) end() {
	c.releaseBytes()
	c.class.slots.give(1)
}

func (c *call) releaseBytes() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.weight > 0 {
		c.class.bytes.give(c.weight)
		c.weight = 0
	}
}

// receive has recv fill request, unless the request is over a limit.
func (c *call) receive(request any, recv func(any) error) error {
	c.releaseBytes()
	screened := rpc.Screened{Message: request, Screen: c.screen}
	if err := recv(&screened); err != nil {
		return err
	}
	return screened.Refusal
}

// screen checks a request that is still encoded, and takes its weight from the class's bytes.
func (c *call) screen(request any, encoded []byte) error {
	if len(encoded) > c.class.messageBytes {
		return rpc.Invalid("a message takes at most %d MiB, not %d bytes; split it", c.class.messageBytes>>20, len(encoded))
	}
	weight, err := weigh(request, encoded)
	if err != nil || c.class.bytes == nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cut != nil {
		return c.cut
	}
	if err := c.class.bytes.take(weight); err != nil {
		return err
	}
	c.weight = weight
	return nil
}

// receiveInTime is receive, but gives up on a client that takes too long.
func (c *call) receiveInTime(request any, recv func(any) error) error {
	if err := c.await(errSlowToSend, func() error { return c.receive(request, recv) }); err != nil {
		return err
	}
	if put, isPut := request.(*v1.PutObjectRequest); isPut {
		c.trickled += len(put.GetData())
		if c.trickled < putProgressBytes {
			return nil
		}
	}
	c.waited, c.trickled = 0, 0
	return nil
}

// sendInTime gives up on a client that takes too long to make room for an answer.
func (c *call) sendInTime(answer any, send func(any) error) error {
	err := c.await(errSlowToRead, func() error { return send(answer) })
	c.waited = 0
	return err
}

// await runs a step that waits for the client, and returns tooSlow if that lasts too long.
//
// gRPC cannot interrupt a send or a receive, so the step has its own goroutine.
// One that is given up ends when the handler has returned and gRPC closes the stream.
func (c *call) await(tooSlow error, step func() error) error {
	if c.cut != nil {
		return c.cut
	}
	began, done := time.Now(), make(chan error, 1)
	go func() { done <- step() }()
	review := time.NewTimer(min(c.gate.stall, c.class.idle) - c.waited)
	defer review.Stop()
	for {
		select {
		case err := <-done:
			c.waited += time.Since(began)
			return err
		case <-review.C:
		}
		waited := c.waited + time.Since(began)
		if waited >= c.class.idle || waited >= c.gate.stall && c.class.refusedWithin(c.gate.stall) {
			c.mu.Lock()
			c.cut = tooSlow
			c.mu.Unlock()
			return tooSlow
		}
		review.Reset(c.gate.stall / 8)
	}
}
