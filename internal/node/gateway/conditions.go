package gateway

import (
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/placer/placer/client"
)

// etag is the checksum or, for an external object that has none, the generation.
func etag(info client.ObjectInfo) string {
	if info.Checksum == (client.Checksum{}) {
		return `"g` + strconv.FormatUint(info.Generation, 10) + `"`
	}
	return `"` + info.Checksum.String() + `"`
}

// listsTag reports whether a header names an object. If weak, W/ is overlooked.
func listsTag(values []string, info client.ObjectInfo, weak bool) bool {
	for tag := range strings.SplitSeq(strings.Join(values, ","), ",") {
		tag = strings.TrimSpace(tag)
		if tag == "*" || tag == etag(info) || weak && tag == "W/"+etag(info) {
			return true
		}
	}
	return false
}

func conditional(h http.Header) bool { return h["If-Match"] != nil || h["If-None-Match"] != nil }

var errNotModified = refuse(http.StatusPreconditionFailed, "the object is one that If-None-Match rules out")

// checkConditions applies If-Match and If-None-Match. Objects have no dates to compare.
func checkConditions(h http.Header, info client.ObjectInfo, exists bool) error {
	if values := h["If-Match"]; values != nil && (!exists || !listsTag(values, info, false)) {
		return refuse(http.StatusPreconditionFailed, "the object is not one that If-Match asks for")
	}
	if exists && listsTag(h["If-None-Match"], info, true) {
		return errNotModified
	}
	return nil
}

// span is the part of an object to send.
type span struct {
	offset, length uint64
	partial        bool
}

// requestedSpan reads Range. As HTTP allows, several ranges, another unit or a
// malformed one get the whole object.
func requestedSpan(h http.Header, info client.ObjectInfo) (span, error) {
	whole := span{length: info.Size}
	if unless := h.Get("If-Range"); unless != "" && unless != etag(info) {
		return whole, nil
	}
	spec, inBytes := strings.CutPrefix(strings.ToLower(h.Get("Range")), "bytes=")
	from, to, dashed := strings.Cut(strings.TrimSpace(spec), "-")
	first, firstOK := parsePosition(from, 0)
	last, lastOK := parsePosition(to, math.MaxUint64)
	if !inBytes || !dashed || !firstOK || !lastOK || from == "" && to == "" || last < first {
		return whole, nil
	}
	// An empty object has no range to name, and clients that always send one expect it whole.
	if info.Size == 0 && first == 0 {
		return whole, nil
	}
	if from == "" {
		first, last = info.Size-min(last, info.Size), math.MaxUint64
	}
	if first >= info.Size {
		return span{}, refuse(http.StatusRequestedRangeNotSatisfiable, "the object has %d bytes", info.Size).
			with("Content-Range", "bytes */"+strconv.FormatUint(info.Size, 10))
	}
	return span{first, min(last, info.Size-1) - first + 1, true}, nil
}

func parsePosition(digits string, absent uint64) (uint64, bool) {
	if digits == "" {
		return absent, true
	}
	n, err := strconv.ParseUint(digits, 10, 64)
	return n, err == nil || errors.Is(err, strconv.ErrRange) && strings.Trim(digits, "0123456789") == ""
}
