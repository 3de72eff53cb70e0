package s3

import (
	"context"
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// freshSigner keeps nothing between requests. The SDK's signer caches by access
// key, so it would go on with the old secret for a day if only that were changed.
type freshSigner struct{}

func (freshSigner) SignHTTP(ctx context.Context, c aws.Credentials, r *http.Request, payloadHash, service, region string, at time.Time, options ...func(*v4.SignerOptions)) error {
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }) // S3 signs the path as it is sent
	return signer.SignHTTP(ctx, c, r, payloadHash, service, region, at, options...)
}
