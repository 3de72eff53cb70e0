package gateway

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/placer/placer/client"
)

// drainBytes is more than restic's largest pack.
const drainBytes = 256 << 20

// get serves GET and HEAD. It opens the object before it promises anything.
func (g *Gateway) get(x *exchange) error {
	ctx, h, namespace := x.r.Context(), x.r.Header, string(x.namespace)
	var options client.GetOptions
	var part span
	if x.r.Method == http.MethodHead || conditional(h) || h["Range"] != nil {
		info, err := g.client.Stat(ctx, namespace, x.key)
		if err != nil {
			return err
		}
		if err = checkConditions(h, info, true); errors.Is(err, errNotModified) {
			x.identify(info)
			x.w.WriteHeader(http.StatusNotModified)
			return nil
		}
		if err != nil {
			return err
		}
		if x.r.Method == http.MethodHead {
			x.announce(info, span{})
			return nil
		}
		if part, err = requestedSpan(h, info); err != nil {
			return err
		}
		options = client.GetOptions{Offset: part.offset, Length: part.length, Checksum: info.Checksum}
		if info.Checksum == (client.Checksum{}) {
			options.Generation = info.Generation
		}
	}
	body, err := g.client.Get(ctx, namespace, x.key, options)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }() // it was only read
	x.announce(body.Info, part)
	_, err = body.WriteTo(x.w)
	return err
}

func (x *exchange) identify(info client.ObjectInfo) {
	x.w.Header().Set("ETag", etag(info))
	if info.Unconfirmed {
		x.w.Header().Set("Placer-Unconfirmed", "true")
	}
}

func (x *exchange) announce(info client.ObjectInfo, part span) {
	x.identify(info)
	h, code, length := x.w.Header(), http.StatusOK, info.Size
	if part.partial {
		code, length = http.StatusPartialContent, part.length
		h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.offset, part.offset+part.length-1, info.Size))
	}
	h.Set("Content-Length", strconv.FormatUint(length, 10))
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Content-Disposition", "attachment")
	h.Set("Accept-Ranges", "bytes")
	x.w.WriteHeader(code)
}

func (g *Gateway) putObject(x *exchange) error {
	h := x.r.Header
	if h["Content-Range"] != nil {
		return refuse(http.StatusBadRequest, "an object is put whole, so Content-Range is not allowed")
	}
	sum, err := announcedChecksum(h)
	if err != nil {
		return err
	}
	if conditional(h) {
		if _, err := g.meetConditions(x); err != nil {
			return err
		}
	}
	result, err := g.store(x, sum)
	// The key may have been taken since the conditions were checked.
	if h.Get("If-None-Match") == "*" && (errors.Is(err, client.ErrConflict) || result.Status == client.Exists) {
		return errNotModified
	}
	if err != nil {
		return err
	}
	x.identify(result.ObjectInfo)
	if result.Status == client.Exists {
		x.w.WriteHeader(http.StatusOK)
	} else {
		x.w.WriteHeader(http.StatusCreated)
	}
	return nil
}

// store puts the body. sum may be zero.
func (g *Gateway) store(x *exchange, sum client.Checksum) (client.PutResult, error) {
	options := client.PutOptions{Size: uint64(max(x.r.ContentLength, 0)), Checksum: sum}
	result, err := g.client.Put(x.r.Context(), string(x.namespace), x.key, x.w.body, options)
	// A client that is still sending would see a broken connection, not the answer.
	_, _ = io.CopyN(io.Discard, x.w.body, drainBytes)
	return result, err
}

// announcedChecksum reads the SHA-256 of RFC 9530's Content-Digest, if there is one.
func announcedChecksum(h http.Header) (sum client.Checksum, err error) {
	for member := range strings.SplitSeq(strings.Join(h["Content-Digest"], ","), ",") {
		if name, value, _ := strings.Cut(strings.TrimSpace(member), "="); strings.EqualFold(name, "sha-256") {
			raw, err := base64.StdEncoding.DecodeString(strings.Trim(value, ":"))
			if copy(sum[:], raw); err != nil || len(raw) != len(sum) || sum == (client.Checksum{}) {
				return sum, refuse(http.StatusBadRequest, "Content-Digest must be sha-256=:BASE64: with a SHA-256 of 32 bytes")
			}
		}
	}
	return sum, nil
}

// meetConditions checks a write's conditions, and returns the record as locate does.
func (g *Gateway) meetConditions(x *exchange) (client.Record, error) {
	record, err := g.locate(x, x.key)
	if err != nil {
		return record, err
	}
	info := client.ObjectInfo{Checksum: record.Checksum, Generation: record.Generation}
	if record.State == client.StateStored && record.Checksum == (client.Checksum{}) && conditional(x.r.Header) {
		// Only this gives the checksum of an external object.
		if info, err = g.client.Stat(x.r.Context(), string(x.namespace), x.key); err != nil {
			return record, err
		}
		record.Generation = info.Generation
	}
	return record, checkConditions(x.r.Header, info, record.Generation != 0)
}

// locate returns the zero record unless the object was stored. Unlike Stat it
// finds one whose copies are lost, and never guesses.
func (g *Gateway) locate(x *exchange, key string) (client.Record, error) {
	records, err := g.locateAll(x, []string{key})
	if err != nil {
		return client.Record{}, err
	}
	return records[0], nil
}

func (g *Gateway) locateAll(x *exchange, keys []string) ([]client.Record, error) {
	records, err := g.client.Locate(x.r.Context(), string(x.namespace), keys)
	for i, r := range records {
		switch {
		case r.Unconfirmed:
			return nil, fmt.Errorf("%w: the directory could not be asked", client.ErrUnavailable)
		case r.State != client.StateStored && r.State != client.StateLost:
			records[i] = client.Record{}
		case r.Checksum == client.Checksum{} && (IsRepository(x.namespace) || !g.hasStores()):
			return nil, refuse(http.StatusBadRequest, "namespace %q is external: placer does not keep its bytes", x.namespace)
		}
	}
	return records, err
}

func (g *Gateway) hasStores() bool { return g.options.HasStores != nil && g.options.HasStores() }

func (g *Gateway) deleteObject(x *exchange) error {
	record, err := g.meetConditions(x)
	if err == nil && record.Generation == 0 {
		err = client.ErrNotFound
	}
	if err == nil {
		err = g.delete(x, record)
	}
	if err == nil {
		x.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// delete names the generation, so that it cannot remove a later put however late it arrives.
func (g *Gateway) delete(x *exchange, r client.Record) error {
	life := client.Reservation{Key: r.Key, Generation: r.Generation}
	_, err := g.client.DeleteGenerations(x.r.Context(), string(x.namespace), []client.Reservation{life}, client.DeleteOptions{})
	return err
}
