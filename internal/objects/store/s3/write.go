package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

const (
	// These are S3's limits.
	longestKey = 1024
	mostParts  = 10_000

	// A larger file goes in parts. They are streamed one after another, so their size costs no memory.
	partSize  = 64 << 20
	abortTime = 10 * time.Second
)

func (s *Store) tooLong(name string) bool { return len(s.prefix)+len(name) > longestKey }

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, name string, size uint64, body io.Reader) error {
	if s.tooLong(name) {
		return fmt.Errorf("%w: with the prefix it is over %d bytes long", store.ErrBadName, longestKey)
	}
	if err := s.checkClash(ctx, name); err != nil {
		return err
	}
	if size > partSize {
		return s.putInParts(ctx, s.key(name), size, body)
	}
	return web.Upload(ctx, size, body, func(body io.Reader) error {
		return web.Change(ctx, func(ctx context.Context) error {
			_, err := s.api.PutObject(ctx, &sdk.PutObjectInput{Bucket: s.bucket, Key: s.key(name), Body: body, ContentLength: new(int64(size))}, streamed)
			return translate(err)
		})
	})
}

func (s *Store) putInParts(ctx context.Context, key *string, size uint64, body io.Reader) error {
	upload, err := call(ctx, func() (*sdk.CreateMultipartUploadOutput, error) {
		return s.api.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: s.bucket, Key: key})
	})
	if err != nil {
		return err
	}
	parts, err := s.sendParts(ctx, key, upload.UploadId, size, body)
	if err == nil {
		err = s.complete(ctx, key, upload.UploadId, parts)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTime)
		defer cancel()
		// If this fails too, the parts take up room until the bucket's lifecycle rule removes them.
		_, _ = call(ctx, func() (*sdk.AbortMultipartUploadOutput, error) {
			return s.api.AbortMultipartUpload(ctx, &sdk.AbortMultipartUploadInput{Bucket: s.bucket, Key: key, UploadId: upload.UploadId})
		})
	}
	return err
}

// sendParts never leaves a write unanswered, since parts make no file by themselves.
func (s *Store) sendParts(ctx context.Context, key, upload *string, size uint64, body io.Reader) (parts []types.CompletedPart, err error) {
	each := max(partSize, size/mostParts+1)
	for left := size; left > 0 && err == nil; left -= min(left, each) {
		number, length := new(int32(len(parts)+1)), min(left, each)
		err = web.Upload(ctx, length, body, func(body io.Reader) error {
			out, err := s.api.UploadPart(ctx, &sdk.UploadPartInput{
				Bucket: s.bucket, Key: key, UploadId: upload, PartNumber: number, Body: body, ContentLength: new(int64(length)),
			}, streamed)
			if err == nil {
				parts = append(parts, types.CompletedPart{PartNumber: number, ETag: out.ETag})
			}
			return translate(err)
		})
	}
	return parts, err
}

func (s *Store) complete(ctx context.Context, key, upload *string, parts []types.CompletedPart) error {
	return change(ctx, func(ctx context.Context) error {
		out, err := s.api.CompleteMultipartUpload(ctx, &sdk.CompleteMultipartUploadInput{
			Bucket: s.bucket, Key: key, UploadId: upload, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
		})
		// The server says 200 before it begins, and the SDK is content with a body that ends there.
		if err == nil && aws.ToString(out.ETag) == "" {
			return errors.New("the answer ends before the result")
		}
		return err
	})
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, name string) error {
	if s.tooLong(name) {
		return nil
	}
	err := change(ctx, func(ctx context.Context) error {
		_, err := s.api.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: s.bucket, Key: s.key(name)})
		return err
	})
	if errors.Is(err, store.ErrNotExist) || errors.Is(err, store.ErrBadName) {
		return nil
	}
	return err
}

// change is [call] for a request that changes a file.
func change(ctx context.Context, send func(context.Context) error) error {
	_, err := web.Retry(ctx, func() (struct{}, error) {
		return struct{}{}, web.Change(ctx, func(ctx context.Context) error { return translate(send(ctx)) })
	})
	return err
}
