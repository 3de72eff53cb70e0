package gateway

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/placer/placer/client"
)

const (
	listingV1 = "application/vnd.x.restic.rest.v1"
	listingV2 = "application/vnd.x.restic.rest.v2"
)

// createRepository has nothing to make: a namespace begins with its first object.
// It stops "restic init" on a repository that may exist. restic 0.14 takes any
// failure to read the config for its absence, and would add a key that opens nothing.
func (g *Gateway) createRepository(x *exchange) error {
	if x.r.URL.Query().Get("create") != "true" {
		return refuse(http.StatusBadRequest, "a repository is made with ?create=true")
	}
	switch _, err := g.client.Stat(x.r.Context(), string(x.namespace), x.folder+resticConfig); {
	case err == nil:
		return refuse(http.StatusConflict, "this repository exists already")
	case !errors.Is(err, client.ErrNotFound):
		return err
	}
	x.w.WriteHeader(http.StatusOK)
	return nil
}

func (g *Gateway) postRestic(x *exchange) error {
	sum, named := resticChecksum(x.path())
	if named && sum == (client.Checksum{}) { // to the client that would mean "check nothing"
		return refuse(http.StatusBadRequest, "the name is not the SHA-256 of the content")
	}
	if err := g.writeNotes(x.r.Context(), x.target); err != nil {
		g.unwritten.add(x.target, 1)
		return err
	}
	result, err := g.store(x, sum)
	switch {
	case x.resource == resticLock: // a lock gets no note, since one that stayed would block a prune
	case err != nil:
		g.noteFailedPost(x)
	case result.Status == client.Exists:
		err = g.noteRepeatedPost(x)
	}
	if err == nil {
		x.w.WriteHeader(http.StatusOK)
	}
	return err
}

// deleteRestic succeeds for a missing file, since restic repeats a delete whose answer it missed.
func (g *Gateway) deleteRestic(x *exchange) (err error) {
	var record client.Record
	if x.resource == resticLock {
		defer g.sweepNotes(x) // every run of restic that writes ends by deleting its lock
		record, err = g.locate(x, x.key)
	} else {
		record, err = g.deletable(x)
	}
	if err == nil && record.Generation != 0 {
		if err = g.delete(x, record); err == nil {
			g.notePruning(x)
		}
	}
	if err == nil {
		x.w.WriteHeader(http.StatusOK)
	}
	return err
}

// listRestic streams a listing. It has lost files too, so that restic meets an
// error instead of pruning the data of a snapshot that it cannot see.
func (g *Gateway) listRestic(x *exchange) error {
	version := listingV1
	if strings.Contains(x.r.Header.Get("Accept"), listingV2) {
		version = listingV2
	}
	x.w.Header().Set("Content-Type", version)
	separator, whole := "[", true
	for r, err := range g.client.List(x.r.Context(), string(x.namespace), client.ListOptions{Prefix: x.key}) {
		if errors.Is(err, client.ErrIncomplete) {
			whole = false
			break
		}
		if err != nil {
			return err
		}
		sum, named := resticChecksum(r.Key[len(x.folder):])
		if !named || r.State == client.StatePending {
			continue
		}
		if version == listingV2 {
			_, err = fmt.Fprintf(x.w, `%s{"name":"%s","size":%d}`, separator, sum, r.Size)
		} else {
			_, err = fmt.Fprintf(x.w, `%s"%s"`, separator, sum)
		}
		if err != nil {
			return err
		}
		separator = ","
	}
	var err error
	if !whole {
		// Backups and restores can go on, as long as nothing is deleted on this listing's word.
		_, err = g.putNote(x.r.Context(), x.target, partialListing(x.folder))
	} else if x.path() == resticLocks && separator == "[" {
		err = g.deleteNote(x, partialListing(x.folder)) // without a lock, no client is left that acts on a partial listing
	}
	if err == nil {
		_, err = io.WriteString(x.w, strings.TrimSuffix(separator, ",")+"]\n")
	}
	return err
}
