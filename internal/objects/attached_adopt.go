package objects

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// listing is the pass of an audit that looks for files which the directory does not know.
type listing struct {
	*audit
	summary *placerv1.StoreSummary
	// unknown is set once a file is left that the directory does not know.
	unknown bool
}

// checkFiles lists the attached store, and reports or adopts the unknown files. step, if set, paces it.
func (a *audit) checkFiles(ctx context.Context, step func() error) (*placerv1.StoreSummary, error) {
	view := a.Registry.View()
	self := view.Member(a.self())
	l := &listing{audit: a, summary: &placerv1.StoreSummary{Node: self.Name, Url: a.Attached.URL(), Listed: true, Adopted: map[string]uint64{}}}
	err := l.list(ctx, view, step)
	if errors.Is(err, errors.ErrUnsupported) {
		l.summary.Listed, err = false, nil
	}
	if err == nil {
		err = a.Attached.CheckMarker(ctx) // an unmounted store lists as an empty one
	}
	if err != nil || l.unknown || !self.Store.Unadopted {
		return l.summary, err
	}
	return l.summary, a.changeStore(ctx, func(store *cluster.Store) {
		store.Unadopted = store.Unadopted && a.Registry.View().Era != view.Era // another recovery may have lost more records
	})
}

func (l *listing) list(ctx context.Context, view *cluster.View, step func() error) error {
	template, folderOf := l.Attached.Template, l.namespace
	if view.Member(l.self()).Store.Unadopted {
		folderOf = "" // only the whole store can show that nothing is left to adopt
	}
	bare := cmp.Or(view.BareNamespace, l.namespace, placement.DefaultNamespace)
	var batch []disk.Info
	for file, err := range l.Attached.List(ctx, template.Folder(folderOf)) {
		if err == nil && step != nil {
			err = step()
		}
		if err != nil {
			return err
		}
		namespace, key, isObject := template.Split(file.Name)
		namespace = cmp.Or(namespace, bare)
		switch {
		case strings.HasPrefix(file.Name, storepath.Reserved):
		case !isObject || file.Size > placement.MaxSize:
			l.summary.Strays, l.summary.Stray = l.summary.Strays+1, strings.ToValidUTF8(file.Name, "?")
		case l.covers(namespace):
			l.summary.Files, l.summary.Bytes = l.summary.Files+1, l.summary.Bytes+file.Size
			fallthrough
		case !l.unknown:
			batch = append(batch, disk.Info{Name: disk.Name{Namespace: namespace, Key: key}, Size: file.Size})
		}
		if len(batch) == examineBatch {
			if err := l.checkBatch(ctx, batch); err != nil {
				return err
			}
			batch = nil
		}
	}
	return l.checkBatch(ctx, batch)
}

// covers reports whether the operator has asked about a namespace.
func (l *listing) covers(namespace placement.Namespace) bool {
	return l.namespace == "" || l.namespace == namespace
}

func (l *listing) checkBatch(ctx context.Context, batch []disk.Info) error {
	err := byNamespace(batch, func(i disk.Info) placement.Namespace { return i.Namespace }, func(namespace placement.Namespace, infos []disk.Info) error {
		if managed, err := l.joined.Load().Home.Managed(ctx, namespace); err != nil {
			return err
		} else if managed {
			for _, info := range infos {
				l.leave(info, "placer keeps the bytes of that namespace itself")
			}
			return nil
		}
		// Most files are known, and those need no second look.
		results, err := l.tell(ctx, &directory.Request{Verb: directory.Import, Fresh: true, DryRun: true}, infos)
		var unknown []disk.Info
		for i, r := range results {
			if r.Status != directory.Exists {
				unknown = append(unknown, infos[i])
			}
		}
		if err != nil || len(unknown) == 0 {
			return err
		}
		if l.adopt && l.covers(namespace) {
			return l.adoptFiles(ctx, unknown)
		}
		return l.offerAttached(ctx, unknown, true, func(info disk.Info, r directory.Result) {
			if r.Status == directory.Imported {
				r.Reason = ""
			}
			l.leave(info, r.Reason)
		})
	})
	return cmp.Or(err, l.flush(0))
}

// leave notes a file that stays unknown, with the reason if it could not be adopted.
func (l *listing) leave(info disk.Info, reason string) {
	switch l.unknown = true; {
	case !l.covers(info.Namespace):
	case reason == "":
		l.find("unknown", info.Name, unknownCopy, "")
	default:
		l.cannotAdopt(info, reason)
	}
}

// adoptFiles pauses rebalancing first. A half-adopted cluster looks short of copies,
// and nothing may be moved or dropped before the operator has seen the forecast.
func (l *listing) adoptFiles(ctx context.Context, infos []disk.Info) error {
	namespace := infos[0].Namespace
	if err := l.useNamespace(ctx, namespace); err != nil {
		return err
	}
	if !l.Registry.View().Settings.Paused {
		bounded, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		_, err := l.Registry.Update(bounded, func(m *cluster.Map) error {
			m.Settings.Paused = true
			return nil
		})
		if err != nil {
			return err
		}
	}
	var recorded []*heldCopy
	err := l.offerAttached(ctx, infos, false, func(info disk.Info, r directory.Result) {
		if r.Status != directory.Imported {
			l.unfinished = l.unfinished || r.Status != directory.Conflict
			l.leave(info, r.Reason)
			return
		}
		l.find("unknown", info.Name, unknownCopy, adopted)
		l.summary.Adopted[string(namespace)]++
		c := &heldCopy{trust: record.Doubted, Object: Object{External: true, Info: info}}
		c.Generation = uint64(r.Generation)
		copy(c.Checksum[:], r.ExternalChecksum)
		recorded = append(recorded, c)
	})
	if err != nil {
		return err
	}
	// The files have just been seen, which confirms them, unless a checksum can tell more.
	mender := *l.audit
	mender.repair, mender.findings = true, nil
	err = mender.lookAtAll(ctx, slices.DeleteFunc(slices.Clone(recorded), func(c *heldCopy) bool { return c.SHA256() == nil }), nil)
	if err == nil {
		err = mender.actOn(ctx, recorded)
	}
	l.findings = append(l.findings, mender.findings...)
	return err
}

// offerAttached tells the directory of files of one namespace, and calls unknown for those that
// are news to it. A file that is being dropped is either gone from the store by now, or
// its task is still in the record, so it never comes back this way.
func (s *Service) offerAttached(ctx context.Context, infos []disk.Info, dryRun bool, unknown func(disk.Info, directory.Result)) error {
	if len(infos) == 0 {
		return nil
	}
	s.attachedSettling.Lock()
	defer s.attachedSettling.Unlock()
	infos, err := s.present(ctx, infos)
	if err != nil {
		return err
	}
	results, err := s.tell(ctx, &directory.Request{Verb: directory.Import, Fresh: true, DryRun: dryRun}, infos)
	for i, r := range results {
		if r.Status != directory.Exists {
			unknown(infos[i], r)
		}
	}
	return err
}

// present returns the objects that have a file just now, with its size.
func (s *Service) present(ctx context.Context, infos []disk.Info) ([]disk.Info, error) {
	infos = slices.Clone(infos)
	err := concurrently(len(infos), requestsAtOnce, func(i int) error {
		file, err := s.fileName(infos[i].Name)
		if err == nil {
			infos[i].Size, err = s.Attached.Size(ctx, file)
		}
		if errors.Is(err, disk.ErrMissing) || isNameError(err) {
			infos[i], err = disk.Info{}, nil
		}
		return err
	})
	return slices.DeleteFunc(infos, func(i disk.Info) bool { return i == disk.Info{} }), err
}
