package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, name string, offset, length uint64) (io.ReadCloser, uint64, error) {
	if s.tooLong(name) {
		return nil, 0, store.ErrNotExist
	}
	input := &sdk.GetObjectInput{Bucket: s.bucket, Key: s.key(name)}
	if wanted := web.Range(offset, length); wanted != "" {
		input.Range = &wanted
	}
	out, err := call(ctx, func() (*sdk.GetObjectOutput, error) { return s.api.GetObject(ctx, input) })
	switch {
	case web.Code(err) == http.StatusRequestedRangeNotSatisfiable:
		size, err := s.head(ctx, name)
		if web.Code(err) == http.StatusNotFound || err == nil && size > offset {
			err = errors.New("the file changed while it was opened")
		}
		if err != nil {
			return nil, 0, err
		}
		return http.NoBody, size, nil
	case errors.Is(err, store.ErrBadName):
		return nil, 0, store.ErrNotExist
	case err != nil:
		return nil, 0, err
	}
	content := web.Content{Body: out.Body, Range: aws.ToString(out.ContentRange), Length: -1}
	if out.ContentLength != nil {
		content.Length = *out.ContentLength
	}
	return content.Cut(offset, length)
}

// Stat implements [store.Store].
func (s *Store) Stat(ctx context.Context, name string) (uint64, error) {
	size, err := s.head(ctx, name)
	if !errors.Is(err, store.ErrRefused) {
		return size, err
	}
	// The answer to a HEAD has no body, so only a GET tells a missing file from a missing bucket.
	body, size, err := s.Get(ctx, name, 0, 1)
	if err == nil {
		web.Discard(body)
	}
	return size, err
}

func (s *Store) head(ctx context.Context, name string) (uint64, error) {
	out, err := call(ctx, func() (*sdk.HeadObjectOutput, error) {
		return s.api.HeadObject(ctx, &sdk.HeadObjectInput{Bucket: s.bucket, Key: s.key(name)})
	})
	if err != nil {
		return 0, err
	}
	if out.ContentLength == nil {
		return 0, errors.New("the server does not tell the file's size")
	}
	return uint64(*out.ContentLength), nil
}

// List implements [store.Store].
func (s *Store) List(ctx context.Context, folder string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for token := (*string)(nil); ; {
			files, next, err := s.page(ctx, folder, token)
			if err != nil {
				yield(store.File{}, err)
				return
			}
			for _, file := range files {
				if !yield(file, nil) {
					return
				}
			}
			if token = next; token == nil {
				return
			}
		}
	}
}

// page returns a part of a listing, and the token for the next part if there is one.
func (s *Store) page(ctx context.Context, folder string, token *string) (files []store.File, next *string, err error) {
	out, err := call(ctx, func() (*sdk.ListObjectsV2Output, error) {
		// XML cannot carry every character of a name.
		return s.api.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{
			Bucket: s.bucket, Prefix: s.key(folder), ContinuationToken: token, EncodingType: types.EncodingTypeUrl,
		})
	})
	if err != nil {
		return nil, nil, err
	}
	if out.IsTruncated == nil { // the SDK takes any page, even an empty one, for a listing
		return nil, nil, errors.New("the server's answer is no listing")
	}
	if *out.IsTruncated {
		if next = out.NextContinuationToken; aws.ToString(next) == "" || *next == aws.ToString(token) {
			return nil, nil, errors.New("the server does not say where its listing goes on")
		}
	}
	for _, object := range out.Contents {
		key := aws.ToString(object.Key)
		if out.EncodingType == types.EncodingTypeUrl {
			if key, err = url.QueryUnescape(key); err != nil {
				return nil, nil, fmt.Errorf("the server lists a name wrongly: %w", err)
			}
		}
		if !strings.HasPrefix(key, s.prefix+folder) {
			return nil, nil, fmt.Errorf("the server lists %.200q, which is not in the folder", key)
		}
		if !strings.HasSuffix(key, "/") { // that is how consoles mark a folder
			files = append(files, store.File{Name: key[len(s.prefix):], Size: uint64(aws.ToInt64(object.Size))})
		}
	}
	return files, next, nil
}
