package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"

	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Checksum is the SHA-256 of an object's bytes.
type Checksum [sha256.Size]byte

// String returns the checksum in hex.
func (c Checksum) String() string { return hex.EncodeToString(c[:]) }

func checksum(wire []byte) (c Checksum) {
	copy(c[:], wire)
	return c
}

// ObjectInfo describes an object whose bytes placer can read.
type ObjectInfo struct {
	// Key has digests in lower case.
	Key  string
	Size uint64
	// Checksum is zero for an external object that was not put through placer.
	Checksum   Checksum
	Generation uint64
	// Unconfirmed says that the directory could not be asked. The bytes are
	// whole, but the object may have been deleted or replaced, or its put may
	// never have been acknowledged.
	Unconfirmed bool
}

func objectInfo(i *placerv1.ObjectInfo) ObjectInfo {
	return ObjectInfo{i.GetKey(), i.GetSize(), checksum(i.GetSha256()), i.GetGeneration(), i.GetUnconfirmed()}
}

// Stat describes an object that [Client.Get] can read. One that is certainly not stored is
// [ErrNotFound]; when the cluster cannot know, the error is [ErrUnavailable].
func (c *Client) Stat(ctx context.Context, namespace, key string) (ObjectInfo, error) {
	if err := checkText(namespace, key); err != nil {
		return ObjectInfo{}, err
	}
	response, err := c.objects.StatObject(ctx, &placerv1.StatObjectRequest{Namespace: namespace, Key: key})
	return objectInfo(response.GetInfo()), err
}

// Fingerprint names the bytes that a key should hold.
type Fingerprint struct {
	Key      string
	Size     uint64
	Checksum Checksum
}

func (f Fingerprint) measure() (string, int) { return f.Key, len(f.Checksum) }

// Have says which managed objects need not be sent: each is [Exists], [Missing]
// or in [Conflict]. A hit is stamped as by a put, so a running collection spares
// it. It reserves nothing, and is safe to repeat.
func (c *Client) Have(ctx context.Context, namespace string, objects []Fingerprint) ([]Outcome, error) {
	return inCalls(namespace, objects, Fingerprint.measure, func(batch []Fingerprint) ([]Outcome, error) {
		response, err := c.objects.HaveObjects(ctx, &placerv1.HaveObjectsRequest{
			Namespace: namespace,
			Objects: each.Map(batch, func(f Fingerprint) *placerv1.Fingerprint {
				return &placerv1.Fingerprint{Key: f.Key, Size: f.Size, Sha256: f.Checksum[:]}
			}),
		})
		return outcomes(response.GetResults(), err)
	})
}
