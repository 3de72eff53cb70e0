package webdav

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/placer/placer/internal/objects/store/web"
)

const (
	fileProperties  = "<resourcetype/><getcontentlength/>"
	quotaProperties = "<quota-available-bytes/><quota-used-bytes/>"
)

var errNoPropfind = fmt.Errorf("the server has no PROPFIND: %w", errors.ErrUnsupported)

// resource is a file or a folder in the answer to a PROPFIND.
type resource struct {
	Href string `xml:"href"`
	// Status is only there in place of the properties.
	Status string `xml:"status"`
	// A property that the server lacks is an empty element, so these need no look at the status beside them.
	Collection []struct{} `xml:"propstat>prop>resourcetype>collection"`
	Length     []string   `xml:"propstat>prop>getcontentlength"`
	Available  []string   `xml:"propstat>prop>quota-available-bytes"`
	Used       []string   `xml:"propstat>prop>quota-used-bytes"`
}

func (r resource) gone() bool { return strings.Contains(r.Status, " 404") }

func (r resource) entry() (entry, error) {
	if r.gone() {
		return entry{}, nil
	}
	if len(r.Collection) > 0 {
		return entry{kind: isFolder}, nil
	}
	size, ok := number(r.Length)
	if !ok {
		return entry{}, fmt.Errorf("the server does not tell the size of %.200q", r.Href)
	}
	return entry{isFile, size}, nil
}

func number(texts []string) (uint64, bool) {
	for _, text := range texts {
		if n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 63); err == nil {
			return n, true
		}
	}
	return 0, false
}

// propfind makes one attempt, and calls each as the resources arrive.
func (s *Store) propfind(ctx context.Context, name, depth, properties string, each func(resource) error) error {
	query := xml.Header + `<propfind xmlns="DAV:"><prop>` + properties + `</prop></propfind>`
	response, err := s.send(ctx, request{
		method: "PROPFIND", name: name, body: strings.NewReader(query), size: uint64(len(query)),
		header: map[string]string{"Depth": depth, "Content-Type": "application/xml; charset=utf-8"},
	})
	if code := web.Code(err); code == http.StatusMethodNotAllowed || code == http.StatusNotImplemented {
		return s.propfindRefused(ctx, name, code)
	}
	if err != nil {
		return err
	}
	defer web.Discard(response.Body)
	if response.StatusCode != http.StatusMultiStatus { // it took the request for a GET
		return s.propfindRefused(ctx, name, response.StatusCode)
	}
	s.plain.Store(false)
	return readMultistatus(response.Body, each)
}

// propfindRefused tells a server without PROPFIND from rclone, which answers 405 if it cannot read one file or folder.
func (s *Store) propfindRefused(ctx context.Context, name string, code int) error {
	if name == "" {
		s.plain.Store(true)
		return errNoPropfind
	}
	if _, err := s.describe(ctx, "", fileProperties); err != nil {
		return err
	}
	return &web.Status{Code: code}
}

// describe returns the properties of one file or folder.
func (s *Store) describe(ctx context.Context, name, properties string) (resource, error) {
	return web.Retry(ctx, func() (found resource, err error) {
		err = s.propfind(ctx, name, "0", properties, func(r resource) error {
			if found.Href == "" {
				found = r
			}
			return nil
		})
		return found, err
	})
}

// readMultistatus fails unless the document is whole, and has at least one resource.
func readMultistatus(body io.Reader, each func(resource) error) error {
	decoder := xml.NewDecoder(body)
	for inside, resources := false, 0; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) && resources > 0 { // inside an element, the decoder gives a syntax error instead
			return nil
		}
		if err != nil {
			return brokenAnswer(err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			switch {
			case !inside && token.Name.Local == "multistatus":
				inside = true
			case !inside:
				return brokenAnswer(errors.New("it is no multistatus"))
			case token.Name.Local == "response":
				var r resource
				if err := decoder.DecodeElement(&r, &token); err != nil {
					return brokenAnswer(err)
				}
				if err := each(r); err != nil {
					return err
				}
				resources++
			default:
				if err := decoder.Skip(); err != nil {
					return brokenAnswer(err)
				}
			}
		case xml.EndElement:
			inside = false
		case xml.CharData:
			// When rclone fails halfway, it closes the document properly and then adds the error's text.
			if resources > 0 && len(bytes.TrimSpace(token)) > 0 {
				return &web.Status{Code: http.StatusInternalServerError, Detail: "after a part of the answer"}
			}
		}
	}
}

func brokenAnswer(cause error) error {
	if errors.Is(cause, io.EOF) {
		cause = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("the answer to PROPFIND is broken: %w", cause)
}
