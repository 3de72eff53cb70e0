package s3

import (
	"context"
	"fmt"
	"net/http"
	"path"
	"strings"
	"sync/atomic"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// client notes what kind of server answers.
type client struct {
	*web.Client
	// flat is set once the server is known not to be MinIO, whose keys are paths on a disk.
	flat atomic.Bool
}

func (c *client) Do(request *http.Request) (*http.Response, error) {
	response, err := c.Client.Do(request)
	if err == nil && response.StatusCode == http.StatusOK {
		c.flat.Store(!strings.HasPrefix(response.Header.Get("Server"), "MinIO"))
	}
	return response, err
}

// checkClash keeps "a" and "a/b" from both being written to MinIO. It would take them, and then leave "a/b" out of its listings.
func (s *Store) checkClash(ctx context.Context, name string) error {
	if s.client.flat.Load() {
		return nil
	}
	below, err := call(ctx, func() (*sdk.ListObjectsV2Output, error) {
		return s.api.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{
			Bucket: s.bucket, Prefix: s.key(name + "/"), MaxKeys: new(int32(1)), EncodingType: types.EncodingTypeUrl,
		})
	})
	switch {
	case s.client.flat.Load():
		return nil
	case err != nil:
		return err
	case len(below.Contents) > 0:
		return fmt.Errorf("%w: a folder has that name", store.ErrBadName)
	}
	for folder := path.Dir(name); folder != "."; folder = path.Dir(folder) {
		_, err := s.head(ctx, folder)
		if err == nil {
			return fmt.Errorf("%w: %q is a file", store.ErrBadName, folder)
		}
		if web.Code(err) != http.StatusNotFound {
			return err
		}
	}
	return nil
}
