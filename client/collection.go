package client

import (
	"context"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// BeginCollection raises a namespace's epoch and returns it. A collector calls
// it, then reads its manifests, then deletes what they do not name with
// [DeleteOptions].UnusedSince.
func (c *Client) BeginCollection(ctx context.Context, namespace string) (epoch uint64, err error) {
	response, err := c.placer.BeginCollection(ctx, &placerv1.BeginCollectionRequest{Namespace: namespace})
	return response.GetEpoch(), err
}

// Epoch returns a namespace's epoch. A writer that may run beside a collector
// reads it before its first Reserve and again after publishing its manifest.
// If the two differ, it writes all its objects again before it reports success.
func (c *Client) Epoch(ctx context.Context, namespace string) (uint64, error) {
	response, err := c.placer.GetEpoch(ctx, &placerv1.GetEpochRequest{Namespace: namespace})
	return response.GetEpoch(), err
}

// Fence returns the cluster's collection fence, for [Client.PutWithinFence]. It is a
// counter that rises whenever a garbage collector gives up on a writer.
func (c *Client) Fence(ctx context.Context, namespace string) (uint64, error) {
	response, err := c.placer.GetEpoch(ctx, &placerv1.GetEpochRequest{Namespace: namespace})
	return response.GetFence(), err
}

// RaiseFence is for a collector that gives up on a writer. Once it has returned, no
// [Client.PutWithinFence] with an earlier fence can store anything. It raises the
// namespace's epoch too, and is safe to repeat.
func (c *Client) RaiseFence(ctx context.Context, namespace string) error {
	_, err := c.placer.BeginCollection(ctx, &placerv1.BeginCollectionRequest{Namespace: namespace, RaiseFence: true})
	return err
}

// PutWithinFence puts an object of up to 1 MiB, unless the cluster's fence has risen
// above fence. Then the status is [Stale], and nothing is stored. A [Conflict] is a result, not an error.
func (c *Client) PutWithinFence(ctx context.Context, namespace string, blob Blob, fence uint64) (PutResult, error) {
	results, err := inCalls(namespace, []Blob{blob}, Blob.measure, func([]Blob) ([]PutResult, error) {
		return putResults(putCall(ctx, c.conn, namespace, []Blob{blob}, fence+1))
	})
	if err != nil {
		return PutResult{}, err
	}
	return results[0], nil
}
