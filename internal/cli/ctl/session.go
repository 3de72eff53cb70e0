package ctl

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// session is what the commands of one run share: global flags, streams and the client.
type session struct {
	args                    []string
	addr, namespace, output string
	timeout                 time.Duration
	credentials             credentials
	// namespaceGiven tells -n default from no -n.
	namespaceGiven bool
	// parsed is set once cobra has accepted the command line.
	parsed bool

	stdin          io.Reader
	stdout, stderr *stream

	client     *client.Client
	placer     placerv1.PlacerServiceClient
	rebalancer placerv1.RebalanceServiceClient
}

func newSession(stdin io.Reader, stdout, stderr io.Writer) *session {
	if stdin == nil {
		stdin = strings.NewReader("")
	}
	return &session{stdin: stdin, stdout: newStream(stdout), stderr: newStream(stderr)}
}

func (s *session) checkFlags(cmd *cobra.Command) error {
	if s.output != "table" && s.output != "json" {
		return fmt.Errorf("-o must be table or json, not %q", s.output)
	}
	if s.timeout <= 0 {
		return fmt.Errorf("--timeout must be positive, not %s", s.timeout)
	}
	if _, err := placement.ParseNamespace(s.namespace); err != nil {
		return fmt.Errorf("-n %s: %w", excerpt(s.namespace), err)
	}
	if err := cmp.Or(refuseUnusedFlags(cmd), refuseRepeatedFlags(cmd, s.args)); err != nil {
		return err
	}
	s.namespaceGiven, s.parsed = cmd.Flags().Changed("namespace"), true
	return nil
}

// withClient makes a cobra run function for a command that calls the cluster.
// Nothing is dialled before the first call, so bad input is refused without one.
func (s *session) withClient(run func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) (err error) {
		addrs := strings.Split(s.addr, ",")
		for i := range addrs {
			addrs[i] = strings.TrimSpace(addrs[i])
		}
		options, err := s.credentials.clientOptions()
		if err != nil {
			return exit.Usagef("%w", err)
		}
		if s.client, err = client.New(addrs, append(options, client.WithTimeout(s.timeout))...); err != nil {
			return exit.Usagef("%w; see --addr, PLACER_ADDR and the credentials", err)
		}
		s.placer = placerv1.NewPlacerServiceClient(s.client.Conn())
		s.rebalancer = placerv1.NewRebalanceServiceClient(s.client.Conn())
		return run(cmd, args)
	}
}

func (s *session) close() {
	if s.client != nil {
		_ = s.client.Close() // every call has had its answer
	}
}

func (s *session) json() bool { return s.output == "json" }

// notef writes a message to stderr. If that fails there is nowhere to say so.
func (s *session) notef(format string, args ...any) {
	lines := strings.Split(fmt.Sprintf(format, args...), "\n")
	for i := range lines {
		lines[i] = printable(lines[i])
	}
	_, _ = fmt.Fprintf(s.stderr, "placerctl: %s\n", strings.Join(lines, "\n"))
}

// printf writes a line for people to stdout. A failure ends the run with an error.
func (s *session) printf(format string, args ...any) {
	_, _ = fmt.Fprintln(s.stdout, printable(fmt.Sprintf(format, args...)))
}

// printable keeps others' text from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// stream is stdout or stderr. It is safe for concurrent use, and after a
// failed write it writes nothing more.
type stream struct {
	terminal bool

	mu  sync.Mutex
	to  io.Writer
	err error
}

func newStream(to io.Writer) *stream {
	file, isFile := to.(*os.File)
	return &stream{to: to, terminal: isFile && term.IsTerminal(int(file.Fd()))}
}

func (s *stream) Write(p []byte) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		if n, err = s.to.Write(p); err != nil {
			s.err = fmt.Errorf("writing the output: %w", err)
		}
	}
	return n, s.err
}

func (s *stream) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}
