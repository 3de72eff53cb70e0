package client

import (
	"cmp"
	"context"

	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Forecast is what rebalancing would do after a change, with what it has yet to do anyway.
type Forecast struct {
	// Copies and Bytes are to be made, and Surplus copies are to be dropped.
	Copies, Bytes, Surplus uint64
	// Blockers are sentences on what could not be done, such as for lack of room in a class.
	Blockers []string
}

// ForecastNamespace runs the planner as if a namespace had other replicas or another class, and changes
// nothing. It reads every record, so a large cluster may need a longer [WithTimeout].
func (c *Client) ForecastNamespace(ctx context.Context, name string, settings NamespaceSettings) (Forecast, error) {
	change, err := settings.message()
	if err := cmp.Or(checkNames(name), err); err != nil {
		return Forecast{}, err
	}
	f, err := c.rebalance.Forecast(ctx, &placerv1.ForecastRequest{Namespace: name, Replicas: change.Replicas, Class: change.Class})
	return Forecast{f.GetObjects(), f.GetBytes(), f.GetSurplus(), each.Map(f.GetBlockers(), (*placerv1.Blocker).GetMessage)}, err
}
