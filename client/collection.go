package client

import (
	"context"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Fence returns the cluster's fence, for [Client.PutWithinFence].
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
	results, err := inCalls(namespace, []Blob{blob}, func([]Blob) ([]PutResult, error) {
		response, err := placerv1.NewObjectServiceClient(c.conn).PutObjects(ctx, &placerv1.PutObjectsRequest{
			Namespace: namespace, Blobs: []*placerv1.Blob{{Key: blob.Key, Data: blob.Data}}, BeforeFence: fence + 1,
		})
		return putResults(answersFor(1, response.GetResults(), err))
	})
	if err != nil {
		return PutResult{}, err
	}
	return results[0], nil
}
