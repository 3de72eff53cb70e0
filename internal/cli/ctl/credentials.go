package ctl

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"
	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/auth/secrets"
)

// credentials are the flags that say who is calling. A token is never one of
// them, since command lines are public.
type credentials struct {
	dir, tokenFile string
	tls            bool
	files          secrets.TLSFiles
}

func (c *credentials) addFlags(flags *pflag.FlagSet) {
	text := func(into *string, name, usage string) {
		variable := "PLACER_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		flags.StringVar(into, name, os.Getenv(variable), usage+"; also "+variable)
	}
	text(&c.dir, "credentials", "a `DIR` with any of ca.crt, tls.crt, tls.key and token")
	text(&c.tokenFile, "token-file", "the `FILE` with your token, unless that is in PLACER_TOKEN")
	text(&c.files.CA, "tls-ca", "use TLS, and trust the authority in `FILE`")
	text(&c.files.Cert, "tls-cert", "your certificate `FILE`, for mutual TLS")
	text(&c.files.Key, "tls-key", "its key `FILE`")
	flags.BoolVar(&c.tls, "tls", false, "use TLS; without an authority of your own, trust the system's")
}

func (c credentials) clientOptions() (options []client.Option, err error) {
	token := strings.TrimSpace(os.Getenv("PLACER_TOKEN"))
	if c.dir != "" {
		if _, err := os.ReadDir(c.dir); err != nil {
			return nil, fmt.Errorf("--credentials: %w", err)
		}
		c.files = secrets.TLSFiles{
			CA: cmp.Or(c.files.CA, c.inDir(secrets.CAFile)), Cert: cmp.Or(c.files.Cert, c.inDir(secrets.CertFile)), Key: cmp.Or(c.files.Key, c.inDir(secrets.KeyFile)),
		}
		if c.inDir(secrets.CAFile)+c.inDir(secrets.CertFile)+c.inDir(secrets.TokenFile) == "" {
			return nil, fmt.Errorf(`--credentials: %s has no ca.crt, tls.crt or token; "placer secrets init" puts them in its admin folder`, c.dir)
		}
		if token == "" {
			c.tokenFile = cmp.Or(c.tokenFile, c.inDir(secrets.TokenFile))
		}
	}
	if c.tokenFile != "" {
		if token, err = secrets.ReadLine(c.tokenFile); err != nil {
			return nil, fmt.Errorf("the token: %w", err)
		}
	}
	if token != "" {
		options = append(options, client.WithToken(strings.TrimSpace(token)))
	}
	if c.tls || c.files != (secrets.TLSFiles{}) {
		tls, err := secrets.WatchTLS(c.files, slog.New(slog.DiscardHandler))
		if err != nil {
			return nil, fmt.Errorf("TLS: %w", err)
		}
		options = append(options, client.WithDialOptions(grpc.WithTransportCredentials(tls.Dialing())))
	}
	return options, nil
}

// inDir returns "" if there is no such file.
func (c credentials) inDir(file string) string {
	path := filepath.Join(c.dir, file)
	if _, err := os.Stat(path); os.IsNotExist(err) {
		return ""
	}
	return path
}
