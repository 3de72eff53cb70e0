package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// listing is the pass of an audit that looks for files which the directory does not know.
type listing struct {
	*audit
	summary *placerv1.StoreSummary
	// unknown is set once a file is left that the directory may not know.
	unknown bool
}

// checkFiles lists the attached store, and reports or adopts the unknown files. step, if set, paces it.
func (a *audit) checkFiles(ctx context.Context, step func() error) (*placerv1.StoreSummary, error) {
	view := a.Registry.View()
	self := view.Member(a.self())
	l := &listing{audit: a, summary: &placerv1.StoreSummary{Node: self.Name, Url: a.Attached.URL(), Listed: true, Adopted: map[string]uint64{}}}
	err := l.list(ctx, view, step)
	if errors.Is(err, errors.ErrUnsupported) {
		l.summary.Listed, l.unknown, err = false, !a.adopt, nil // only an operator can say that nothing is left to adopt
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

// files lists a folder without placer's own files. It fails at the marker of a store that lies inside this one.
func (l *listing) files(ctx context.Context, folder string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for file, err := range l.Attached.List(ctx, folder) {
			if strings.HasSuffix(file.Name, "/"+attached.MarkerName) {
				err = fmt.Errorf("its store has another store inside it, whose marker is %.200q; move one of them", file.Name)
			}
			if !strings.HasPrefix(file.Name, storepath.Reserved) && !yield(file, err) || err != nil {
				return
			}
		}
	}
}

func (l *listing) list(ctx context.Context, view *cluster.View, step func() error) error {
	template := l.Attached.Template
	folder := template.Folder(l.namespace)
	if view.Member(l.self()).Store.Unadopted {
		folder = template.Folder("") // only the whole store can show that nothing is left to adopt
	}
	if l.adopt { // an inner store's marker may come after its files, and those must not be adopted
		for _, err := range l.files(ctx, folder) {
			if err != nil {
				return err
			}
		}
	}
	bare := cmp.Or(view.BareNamespace, l.namespace, placement.DefaultNamespace)
	var batch []disk.Info
	for file, err := range l.files(ctx, folder) {
		if err == nil && step != nil {
			err = step()
		}
		if err != nil {
			return err
		}
		namespace, key, isObject := template.Split(file.Name)
		if !isObject || file.Size > placement.MaxSize {
			l.summary.Strays, l.summary.Stray = l.summary.Strays+1, strings.ToValidUTF8(file.Name, "?")
			continue
		}
		if namespace = cmp.Or(namespace, bare); l.covers(namespace) {
			l.summary.Files, l.summary.Bytes = l.summary.Files+1, l.summary.Bytes+file.Size
		} else if l.unknown {
			continue // it could show no more
		}
		if batch = append(batch, disk.Info{Name: disk.Name{Namespace: namespace, Key: key}, Size: file.Size}); len(batch) == examineBatch {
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
				l.leave(info, directory.Result{Status: directory.Conflict, Reason: "placer keeps the bytes of that namespace itself"})
			}
			return nil
		}
		// Most files are known, and those need no second look.
		results, err := l.importFiles(ctx, infos, true)
		var unknown []disk.Info
		for i, r := range results {
			if r.Status != directory.Exists {
				copy(infos[i].Checksum[:], r.ExternalChecksum)
				unknown = append(unknown, infos[i])
			}
		}
		if err != nil || len(unknown) == 0 {
			return err
		}
		if l.adopt && l.covers(namespace) {
			return l.adoptFiles(ctx, unknown)
		}
		return l.offerAttached(ctx, unknown, true, l.leave)
	})
	return cmp.Or(err, l.flush(0))
}

// leave notes a file that has not been adopted, with the directory's answer to the offer of it.
func (l *listing) leave(info disk.Info, r directory.Result) {
	switch l.unknown = true; {
	case !l.covers(info.Namespace), r.Status == directory.Pending:
	case r.Status == directory.Imported:
		l.find("unknown", info.Name, unknownCopy, "")
	default:
		l.refused(info, r)
	}
}

// adoptFiles records files of one namespace. Each has its record's checksum, if there is one.
func (l *listing) adoptFiles(ctx context.Context, infos []disk.Info) error {
	namespace := infos[0].Namespace
	infos, err := l.withRightBytes(ctx, infos)
	if err == nil {
		err = l.useNamespace(ctx, namespace)
	}
	if err == nil {
		err = l.pause(ctx, infos)
	}
	if err != nil {
		return err
	}
	var recorded []disk.Info
	err = l.offerAttached(ctx, infos, false, func(info disk.Info, r directory.Result) {
		if r.Status != directory.Imported {
			l.leave(info, r)
			return
		}
		l.find("unknown", info.Name, unknownCopy, adopted)
		l.summary.Adopted[string(namespace)]++
		info.Generation = uint64(r.Generation)
		recorded = append(recorded, info)
	})
	return cmp.Or(err, l.confirmFiles(ctx, recorded)) // they have just been seen
}

// withRightBytes leaves out the files that differ from their records' checksums. As holders they would be repaired.
func (l *listing) withRightBytes(ctx context.Context, infos []disk.Info) (right []disk.Info, err error) {
	causes := make([]error, len(infos))
	err = concurrently(len(infos), requestsAtOnce, func(i int) error {
		if o := (&Object{Info: infos[i]}); o.SHA256() != nil {
			if _, causes[i] = l.lookAt(ctx, o.Name, o.content(), true); !isBad(causes[i]) {
				return causes[i]
			}
		}
		return nil
	})
	for i, info := range infos {
		if errors.Is(causes[i], disk.ErrDamaged) {
			l.leave(info, directory.Result{Status: directory.Conflict, Reason: "the key holds other bytes"})
		} else {
			right = append(right, info)
		}
	}
	return right, err
}

// pause stops rebalancing if any of the files can be adopted. A half-adopted cluster looks
// short of copies, and nothing may be moved or dropped before the operator has seen the forecast.
func (l *listing) pause(ctx context.Context, infos []disk.Info) error {
	if l.Registry.View().Settings.Paused {
		return nil
	}
	results, err := l.importFiles(ctx, infos, true)
	if err != nil || !slices.ContainsFunc(results, func(r directory.Result) bool { return r.Status == directory.Imported }) {
		return err
	}
	return l.changeMap(ctx, func(m *cluster.Map) { m.Settings.Paused = true })
}

// offerAttached tells the directory of files of one namespace, and calls unknown for those that it
// does not account for. A file that is being dropped is either gone from the store by now, or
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
	results, err := s.importFiles(ctx, infos, dryRun)
	for i, r := range results {
		if r.Status != directory.Exists {
			unknown(infos[i], r)
		}
	}
	return err
}

func (s *Service) importFiles(ctx context.Context, infos []disk.Info, dryRun bool) ([]directory.Result, error) {
	return s.applyToFiles(ctx, &directory.Request{Verb: directory.Import, Fresh: true, DryRun: dryRun}, infos)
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
