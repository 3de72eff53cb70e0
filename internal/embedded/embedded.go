// Package embedded runs a real etcd inside the process.
package embedded

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/storage"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/placer/placer/internal/secrets"
)

// Config says where the etcd keeps its data and listens.
type Config struct {
	Dir string
	// Listen is HOST:PORT. Port 0 picks a free port.
	Listen string
	// Quota is in bytes; 0 is etcd's default.
	Quota uint64
	// TLS, if set, has all three files, and every client must show a certificate.
	TLS secrets.TLSFiles
	Log *slog.Logger
}

// Scheme is that of the etcd's URLs.
func (c Config) Scheme() string {
	if c.TLS.Cert != "" {
		return "https"
	}
	return "http"
}

// Etcd is a running one-member etcd.
type Etcd struct {
	etcd    *embed.Etcd
	closing *atomic.Bool

	stopTidying context.CancelFunc
	tidying     sync.WaitGroup
}

// Start returns once the etcd serves.
func Start(ctx context.Context, config Config) (*Etcd, error) {
	c := embed.NewConfig()
	c.Name, c.Dir = "placer", config.Dir
	c.ListenClientUrls = []url.URL{{Scheme: config.Scheme(), Host: config.Listen}}
	if files := config.TLS; files.Cert != "" {
		c.ClientTLSInfo = transport.TLSInfo{CertFile: files.Cert, KeyFile: files.Key, TrustedCAFile: files.CA, ClientCertAuth: true}
	}
	c.AdvertiseClientUrls = c.ListenClientUrls
	c.ListenPeerUrls = nil // a lone member has no peers, so it takes no second port
	c.InitialCluster = c.InitialClusterFromName(c.Name)
	c.EnableGRPCGateway = false
	c.QuotaBackendBytes = int64(config.Quota)
	// Logs are read without pinning a revision, so old ones are of no use.
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModePeriodic, "5s"
	// Raft keeps these entries in memory, and ours are large.
	c.SnapshotCount, c.SnapshotCatchUpEntries = 1000, 100
	// There is nobody to hear from, so the election need not wait long.
	c.TickMs, c.ElectionMs = 20, 200

	closing := new(atomic.Bool)
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "message"})
	errorsOnly := zap.LevelEnablerFunc(func(level zapcore.Level) bool { return level >= zapcore.ErrorLevel && !closing.Load() })
	sink := logSink{config.Log.With("from", "etcd")}
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(zapcore.NewCore(encoder, zapcore.AddSync(sink), errorsOnly)))

	etcd, err := embed.StartEtcd(c)
	if err != nil {
		return nil, fmt.Errorf("starting the embedded etcd on %s: %w", config.Listen, err)
	}
	tidyCtx, stopTidying := context.WithCancel(context.Background())
	e := &Etcd{etcd: etcd, closing: closing, stopTidying: stopTidying}
	e.tidying.Go(func() { e.tidy(tidyCtx, cmp.Or(c.QuotaBackendBytes, storage.DefaultQuotaBytes), config.Log) })
	select {
	case <-etcd.Server.ReadyNotify():
		return e, nil
	case <-etcd.Server.StopNotify():
		err = errors.New("the embedded etcd stopped while starting")
	case <-ctx.Done():
		err = ctx.Err()
	}
	e.Close()
	return nil, err
}

// logSink takes etcd's errors, one a write.
type logSink struct{ log *slog.Logger }

func (s logSink) Write(entry []byte) (int, error) {
	message, level := strings.TrimSpace(string(entry)), slog.LevelError
	// A new etcd may look for its version before its first commit. It looks again later.
	if strings.HasPrefix(message, "failed to update storage version") && strings.Contains(message, "cannot detect storage schema version") {
		level = slog.LevelDebug
	}
	s.log.Log(context.Background(), level, message)
	return len(entry), nil
}

// URL returns the address for clients.
func (e *Etcd) URL() string {
	return e.etcd.Config().ListenClientUrls[0].Scheme + "://" + e.etcd.Clients[0].Addr().String()
}

// Close stops the etcd. Its data stays.
func (e *Etcd) Close() {
	e.stopTidying()
	e.tidying.Wait()
	e.closing.Store(true) // etcd logs its own closed listeners as errors
	e.etcd.Close()
}
