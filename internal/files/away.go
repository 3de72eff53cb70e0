package files

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/client"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// ErrUnreadable means that a part of a file has copies only on nodes that are away. The file is whole once one is back.
var ErrUnreadable = errors.New("no live node has a copy")

// knowingAway returns a store that does not ask the nodes that are away now, which would take a whole time-out for each file.
func (s *Store) knowingAway(ctx context.Context) (*Store, error) {
	status, err := placerv1.NewPlacerServiceClient(s.client.Conn()).GetStatus(ctx, &placerv1.GetStatusRequest{})
	knowing := *s
	for _, n := range status.GetNodes() {
		if !n.GetAlive() {
			knowing.away = append(knowing.away, n.GetName())
		}
	}
	return &knowing, err
}

// isAway reports whether all of a stored record's holders are known to be away.
func (s *Store) isAway(r client.Record) bool {
	return r.State == client.StateStored && len(r.Nodes) > 0 && !slices.ContainsFunc(r.Nodes, func(n string) bool { return !slices.Contains(s.away, n) })
}

// checkReadable fails if a record is away. what names the part, for the error.
func (s *Store) checkReadable(r client.Record, what string) error {
	if !s.isAway(r) {
		return nil
	}
	return fmt.Errorf("%w of %s; bring back %s", ErrUnreadable, what, strings.Join(r.Nodes, " or "))
}

// checkChunksReadable is checkReadable for chunks that are about to be fetched.
func (s *Store) checkChunksReadable(ctx context.Context, keys []string) error {
	if len(s.away) == 0 {
		return nil
	}
	records, err := s.client.Locate(ctx, s.namespace, keys)
	for _, r := range records {
		if err := s.checkReadable(r, "the chunk "+r.Key); err != nil {
			return err
		}
	}
	return err
}
