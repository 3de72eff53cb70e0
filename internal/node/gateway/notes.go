package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/placer/placer/client"
)

// restic sometimes sends a DELETE that would remove a good file. A node that
// learns of such a danger leaves a note, an object in the repository's namespace,
// so that the DELETE is refused on whichever node it arrives.
const (
	notePrefix = "notes/"
	// maxUnfinished is how many failed POSTs of one file are counted.
	maxUnfinished = 16
	// noteTimeout bounds the noting of a POST whose client may have gone.
	noteTimeout = 10 * time.Second
)

// note is named by its SHA-256, so it can be put while a node awaits adoption.
func note(text string) client.Blob {
	return client.Blob{Key: fmt.Sprintf("%s%x", notePrefix, sha256.Sum256([]byte(text))), Data: []byte(text)}
}

// partialListing means that a client which holds a lock may have missed some
// files. It would take the data of a snapshot that it missed for unused.
var partialListing = note("partial listing\n")

// unfinishedPost stands for one DELETE that may be on its way. restic follows a
// failed POST with one, to remove a partial file, and here there never is such a file.
func unfinishedPost(key string, n int) client.Blob {
	return note(fmt.Sprintf("unfinished POST %d of %s\n", n, key))
}

func (g *Gateway) putNote(ctx context.Context, t target, b client.Blob) (isNew bool, err error) {
	results, err := g.client.PutBatch(ctx, string(t.namespace), []client.Blob{b})
	return err == nil && results[0].Status == client.Committed, err
}

// noteFailedPost does what it can: the POST has failed in any case.
func (g *Gateway) noteFailedPost(x *exchange) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(x.r.Context()), noteTimeout)
	defer cancel()
	for n := range maxUnfinished {
		if isNew, err := g.putNote(ctx, x.target, unfinishedPost(x.key, n)); isNew || err != nil {
			return
		}
	}
}

// noteRepeatedPost is for a file that was there already. The client missed the
// answer to an earlier POST, and the DELETE that followed has not arrived.
func (g *Gateway) noteRepeatedPost(x *exchange) error {
	_, err := g.putNote(x.r.Context(), x.target, unfinishedPost(x.key, 0))
	return err
}

// endPartialListing is called when a whole listing shows no lock. Then no client is left that acts on a partial one.
func (g *Gateway) endPartialListing(x *exchange) error {
	record, err := g.locate(x, partialListing.Key)
	if err != nil || record.Generation == 0 {
		return err
	}
	return g.delete(x, record)
}

// deletable returns the record of the file that a DELETE names, or the zero
// record if there is none. It fails if the DELETE may be a mistake.
func (g *Gateway) deletable(x *exchange) (client.Record, error) {
	keys := []string{x.key, partialListing.Key}
	for n := range maxUnfinished {
		keys = append(keys, unfinishedPost(x.key, n).Key)
	}
	records, err := g.locateAll(x, keys)
	if errors.Is(err, client.ErrIncomplete) {
		err = refuse(http.StatusForbidden, "only locks can be deleted from this repository just now: %v", err)
	}
	if err != nil {
		return client.Record{}, err
	}
	file, partial, unfinished := records[0], records[1], records[2:]
	tidying := slices.IndexFunc(unfinished, func(r client.Record) bool { return r.Generation != 0 })
	if tidying >= 0 {
		err = g.delete(x, unfinished[tidying])
	}
	if err != nil || file.Generation == 0 {
		return client.Record{}, err
	}
	if x.key == resticConfig {
		err = g.checkLocked(x)
	}
	switch {
	case err != nil:
		return client.Record{}, err
	case partial.Generation != 0:
		return client.Record{}, refuse(http.StatusForbidden, "this repository was listed while a recovery had left the listing incomplete; "+
			`once "placerctl status" names no node to adopt, start restic again when the repository has no lock`)
	case tidying >= 0:
		// restic repeats a DELETE that it means, after this code, and never one that only tidies up.
		return client.Record{}, refuse(http.StatusConflict, "a POST of %s has failed, and left nothing to tidy up; what is there is whole, so it stays; "+
			"to delete it, send the DELETE again", x.key)
	}
	return file, nil
}

// checkLocked tells "restic migrate", which replaces the config under a lock,
// from "restic init", which tidies up after a POST that may not have reached any node.
func (g *Gateway) checkLocked(x *exchange) error {
	for _, err := range g.client.List(x.r.Context(), string(x.namespace), client.ListOptions{Prefix: resticLocks}) {
		return err
	}
	return refuse(http.StatusForbidden, "a repository's config is deleted only under a lock; to delete it by hand, use /objects/%s/%s", x.namespace, resticConfig)
}
