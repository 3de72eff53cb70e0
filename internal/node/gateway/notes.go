package gateway

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/client"
)

// restic sometimes sends a DELETE that would remove a good file. A node that
// learns of such a danger leaves a note, an object among the repository's files,
// so that the DELETE is refused on whichever node it arrives.
const (
	notePrefix = "notes/"
	// postNotePrefix is followed by the day on which a POST failed. Such a note
	// counts until the end of the next day, and is then swept away.
	postNotePrefix = notePrefix + "posts/"
	// maxPostNotes is how many failed POSTs of one file are counted on one day.
	maxPostNotes = 16
	// maxUnwritten is how many files a node remembers unwritten notes for.
	maxUnwritten = 4096
	// noteTimeout bounds the work on notes for a client that may have gone.
	noteTimeout = 10 * time.Second
)

// note is named by its SHA-256, so it can be put while a node awaits adoption.
func note(prefix, text string) client.Blob {
	return client.Blob{Key: fmt.Sprintf("%s%x", prefix, sha256.Sum256([]byte(text))), Data: []byte(text)}
}

// partialListing means that a client which holds a lock may have missed some
// files. It would take the data of a snapshot that it missed for unused.
func partialListing(folder string) client.Blob { return note(folder+notePrefix, "partial listing\n") }

// postNotesOf returns the prefix of a day's notes. Day 0 is today, and -1 is yesterday.
func (t target) postNotesOf(day int) string {
	return t.folder + postNotePrefix + time.Now().UTC().AddDate(0, 0, day).Format(time.DateOnly) + "/"
}

// postNote stands for one DELETE that may be on its way. restic follows a failed
// POST with one, to remove a partial file, and here there never is such a file.
func postNote(prefix, key string, n int) client.Blob {
	return note(prefix, fmt.Sprintf("unfinished POST %d of %s\n", n, key))
}

func (g *Gateway) putNote(ctx context.Context, t target, b client.Blob) (isNew bool, err error) {
	results, err := g.client.PutBatch(ctx, string(t.namespace), []client.Blob{b})
	return err == nil && results[0].Status == client.Committed, err
}

// unwrittenNotes counts the failed POSTs of each file that have no note yet,
// because the node could not write when they failed.
type unwrittenNotes struct {
	mu     sync.Mutex
	counts map[target]int
}

// add changes a file's count, and returns the new one.
func (u *unwrittenNotes) add(t target, change int) int {
	u.mu.Lock()
	defer u.mu.Unlock()
	count := min(max(u.counts[t]+change, 0), maxPostNotes)
	delete(u.counts, t)
	if count == 0 {
		return 0
	}
	for other := range u.counts {
		if len(u.counts) < maxUnwritten {
			break
		}
		delete(u.counts, other)
	}
	u.counts[t] = count
	return count
}

// writeNotes writes a file's unwritten notes. It comes before every POST and DELETE
// of the file, so a retry that succeeds on this node is guarded on every node.
func (g *Gateway) writeNotes(ctx context.Context, t target) error {
	for n := 0; n < maxPostNotes && g.unwritten.add(t, 0) > 0; n++ {
		isNew, err := g.putNote(ctx, t, postNote(t.postNotesOf(0), t.key, n))
		if err != nil {
			return err
		}
		if isNew || n == maxPostNotes-1 {
			g.unwritten.add(t, -1)
		}
	}
	return nil
}

// noteFailedPost writes the note at once if it can, and otherwise leaves it to [Gateway.writeNotes].
func (g *Gateway) noteFailedPost(x *exchange) {
	g.unwritten.add(x.target, 1)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(x.r.Context()), noteTimeout)
	defer cancel()
	_ = g.writeNotes(ctx, x.target) // the POST's own error is the answer
}

// noteRepeatedPost is for a file that was there already. The client missed the
// answer to an earlier POST, and the DELETE that followed has not arrived.
func (g *Gateway) noteRepeatedPost(x *exchange) error {
	_, err := g.putNote(x.r.Context(), x.target, postNote(x.postNotesOf(0), x.key, 0))
	return err
}

// sweepNotes deletes the notes of failed POSTs that no longer count. Their DELETEs
// never came, as when the client died. It stops at an error; the next sweep goes on.
func (g *Gateway) sweepNotes(x *exchange) {
	ctx, cancel := context.WithTimeout(x.r.Context(), noteTimeout)
	defer cancel()
	oldest := x.postNotesOf(-1)
	for r, err := range g.client.List(ctx, string(x.namespace), client.ListOptions{Prefix: x.folder + postNotePrefix}) {
		if err != nil || r.Key >= oldest || g.delete(x, r) != nil {
			return
		}
	}
}

func (g *Gateway) deleteNote(x *exchange, note client.Blob) error {
	record, err := g.locate(x, note.Key)
	if err != nil || record.Generation == 0 {
		return err
	}
	return g.delete(x, record)
}

// deletable returns the record of the file that a DELETE names, or the zero
// record if there is none. It fails if the DELETE may be a mistake.
func (g *Gateway) deletable(x *exchange) (client.Record, error) {
	if err := g.writeNotes(x.r.Context(), x.target); err != nil {
		return client.Record{}, err
	}
	keys := []string{x.key, partialListing(x.folder).Key}
	// Tomorrow's notes count too, since another node's clock may be ahead.
	for _, prefix := range []string{x.postNotesOf(-1), x.postNotesOf(0), x.postNotesOf(1)} {
		for n := range maxPostNotes {
			keys = append(keys, postNote(prefix, x.key, n).Key)
		}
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
	if x.path() == resticConfig {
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
	for _, err := range g.client.List(x.r.Context(), string(x.namespace), client.ListOptions{Prefix: x.folder + resticLocks}) {
		return err
	}
	return refuse(http.StatusForbidden, "a repository's config is deleted only under a lock; to delete it by hand, use /objects/%s/%s", x.namespace, x.key)
}
