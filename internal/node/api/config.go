package api

import (
	"context"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/node/settings"
	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// GetConfig implements PlacerService.
func (s Placer) GetConfig(ctx context.Context, in *placerv1.GetConfigRequest) (*placerv1.GetConfigResponse, error) {
	wanted := settings.All
	if in.GetName() != "" {
		one, err := settings.Find(in.GetName())
		if err != nil {
			return nil, rpc.Invalid("%v", err)
		}
		wanted = []settings.Setting{one}
	}
	view, err := s.Registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	out := new(placerv1.GetConfigResponse)
	for _, setting := range wanted {
		out.Settings = append(out.Settings, settingMessage(setting, view.Map))
	}
	return out, nil
}

// SetConfig implements PlacerService.
func (s Placer) SetConfig(ctx context.Context, in *placerv1.SetConfigRequest) (*placerv1.SetConfigResponse, error) {
	setting, err := settings.Find(in.GetName())
	if err != nil {
		return nil, rpc.Invalid("%v", err)
	}
	if setting.Set == nil {
		return nil, rpc.Invalid("%s was fixed when the cluster was created", setting.Name)
	}
	if in.GetTrim() && setting.Name != "replicas" {
		return nil, rpc.Invalid("trim goes with the setting replicas, not with %s", setting.Name)
	}
	view, err := s.Router.UpdateMap(ctx, func(m *cluster.Map) error {
		if err := setting.Set(m, in.GetValue()); err != nil {
			return rpc.Invalid("%s: %v", setting.Name, err)
		}
		if in.GetTrim() {
			m.Trim()
		}
		if m.Recovering && !m.Settings.Paused {
			return s.checkResumable(ctx, m)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &placerv1.SetConfigResponse{Setting: settingMessage(setting, view.Map)}, nil
}

func settingMessage(s settings.Setting, m *cluster.Map) *placerv1.Setting {
	return &placerv1.Setting{Name: s.Name, Value: s.Get(m), Description: s.Description, Fixed: s.Set == nil, Automatic: s.Automatic(m)}
}
