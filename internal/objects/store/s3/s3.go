// Package s3 is the store in a bucket of Amazon S3, or of a server that speaks its protocol. It keeps to what
// all such servers have: no conditional requests, no checksums in trailers, and no bodies in signed chunks.
package s3

import (
	"context"
	"errors"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// Config says where a store is.
type Config struct {
	Bucket, Region string
	// Prefix is "" or ends with a slash.
	Prefix string
	// Endpoint is the server's URL, or "" for Amazon.
	Endpoint string
	// Credentials is called for each request. It is the only source of them.
	Credentials func() store.Credentials
}

// Store is a [store.Store].
type Store struct {
	api    *sdk.Client
	client *client
	bucket *string
	prefix string
	url    string
}

// New returns a store, and does no I/O.
func New(c Config) (*Store, error) {
	var endpoint *string
	if c.Endpoint != "" {
		endpoint = &c.Endpoint
	}
	bucket, err := sdk.NewDefaultEndpointResolverV2().ResolveEndpoint(context.Background(), sdk.EndpointParameters{
		Bucket: &c.Bucket, Region: &c.Region, Endpoint: endpoint, ForcePathStyle: new(endpoint != nil),
	})
	if err != nil { // its text quotes the URL
		return nil, errors.New("the bucket, the region and the endpoint do not make an address")
	}
	s := &Store{client: &client{Client: web.NewClient()}, bucket: &c.Bucket, prefix: c.Prefix}
	s.url = strings.TrimSuffix(bucket.URI.String(), "/") + "/" + storepath.Escape(c.Prefix)
	s.api = sdk.New(sdk.Options{
		Region:       c.Region,
		BaseEndpoint: endpoint,
		UsePathStyle: endpoint != nil,
		HTTPClient:   s.client,
		HTTPSignerV4: freshSigner{},
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			current := c.Credentials()
			return aws.Credentials{AccessKeyID: current.User, SecretAccessKey: current.Secret}, nil
		}),
		// A repeat would hide that the first attempt had no answer.
		Retryer:                      aws.NopRetryer{},
		RequestChecksumCalculation:   aws.RequestChecksumCalculationWhenRequired,
		ResponseChecksumValidation:   aws.ResponseChecksumValidationWhenRequired,
		ContinueHeaderThresholdBytes: -1, // package web decides
	})
	return s, nil
}

// streamed leaves a body out of the signature, which over plain HTTP would need it read twice.
var streamed = sdk.WithAPIOptions(v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)

func (s *Store) key(name string) *string { return new(s.prefix + name) }

// URL implements [store.Store].
func (s *Store) URL() string { return s.url }

// Space implements [store.Store]. S3 has no request for it.
func (s *Store) Space(context.Context) (store.Space, error) {
	return store.Space{}, errors.ErrUnsupported
}

// Close implements [store.Store].
func (s *Store) Close() error { return s.client.Close() }
