package ctl

import (
	"bufio"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func numberedKeys(n int) string {
	var list strings.Builder
	for i := range n {
		fmt.Fprintf(&list, "key-%d %d\n", i+1, i+1)
	}
	return list.String()
}

func writeList(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "list.txt")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestLongListsKeepTheirOrder(t *testing.T) {
	const n = 2*batchKeys + 5
	list := numberedKeys(n)
	for _, file := range []string{"-", writeList(t, list)} {
		f := startFakeNode(t)
		r := f.run(t, list, "place", "-f", file)
		r.want(t, 0, "^$")
		lines := strings.Split(strings.TrimSpace(r.stdout), "\n")[1:]
		if len(lines) != n {
			t.Fatalf("%s: %d rows, want %d", file, len(lines), n)
		}
		for i, line := range lines {
			if !strings.HasPrefix(line, fmt.Sprintf("key-%d ", i+1)) {
				t.Fatalf("%s: row %d is %q", file, i+1, line)
			}
		}
		if file != "-" && !slices.Equal(slices.Sorted(slices.Values(f.callSizes)), []int{5, batchKeys, batchKeys}) {
			t.Errorf("a file was sent in calls of %v", f.callSizes)
		}
	}
}

func TestAPipeIsAnsweredLineByLine(t *testing.T) {
	stdin, ask := io.Pipe()
	answers, stdout := io.Pipe()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	f, done := startFakeNode(t), make(chan result)
	go func() {
		r := f.main(ctx, stdin, stdout, "-o", "json", "place", "-f", "-")
		_ = stdout.Close()
		done <- r
	}()
	lines := bufio.NewScanner(answers)
	for _, step := range []struct{ send, key string }{{"a 1\n\n", "a"}, {"b 2\nc", "b"}, {" 3\n", "c"}} {
		if _, err := io.WriteString(ask, step.send); err != nil {
			t.Fatal(err)
		}
		if !lines.Scan() || !strings.HasPrefix(lines.Text(), `{"key":"`+step.key+`"`) {
			t.Fatalf("after %q: got %q", step.send, lines.Text())
		}
	}
	interrupt() // while stdin is still open
	(<-done).want(t, 130, "interrupted; 3 lines applied, resume from line 5 of stdin")
	_ = ask.Close()
}

func TestAStoppedListSaysWhereToResume(t *testing.T) {
	for _, c := range []struct {
		name, list, stderr string
		code, rows         int
	}{
		{"bad line", numberedKeys(batchKeys+2) + "x big\ny 1\n", `nothing was changed: .*list.txt: line 16387: .*big`, 2, 0},
		{"refused key", "a 1\n\nfull 2\nb 3\n", `no node has room; 2 lines applied, resume from line 3 of .*list.txt`, 3, 2},
		{"failed call", numberedKeys(batchKeys+2) + "broken 1\n", `damaged; 16,384 lines applied, resume from line 16385 `, 3, batchKeys},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := startFakeNode(t).run(t, "", "-o", "json", "place", "-f", writeList(t, c.list))
			r.want(t, c.code, c.stderr)
			if rows := strings.Count(r.stdout, "\n"); rows != c.rows || strings.Contains(r.stdout, "full") {
				t.Errorf("printed %d rows, want %d and none refused", rows, c.rows)
			}
		})
	}
}

func TestABadLineInAPipe(t *testing.T) {
	for _, c := range []struct {
		name, list, stderr string
		code, rows         int
	}{
		{"earlier lines stand", numberedKeys(batchKeys+2) + "x big\ny 1\n", `stdin: line 16387: .*big.*; 16,386 lines applied before it`, 2, batchKeys + 2},
		{"after a refused key", numberedKeys(200) + "full 2\nx big\n", `resume from line 201 `, 3, 200},
		{"a title that reads as an entry", "Inventory 2024\nkey size\na 1\n", `line 1: .*; 0 lines applied`, 2, 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := startFakeNode(t).run(t, c.list, "-o", "json", "place", "-f", "-")
			r.want(t, c.code, c.stderr)
			if rows := strings.Count(r.stdout, "\n"); rows != c.rows {
				t.Errorf("printed %d rows, want %d", rows, c.rows)
			}
		})
	}
}

func TestAFileIsCheckedFromWhereStdinStands(t *testing.T) {
	const skipped = "not part of the list\n"
	file, err := os.Open(writeList(t, skipped+"a 1\n"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = file.Close() })
	if _, err := file.Seek(int64(len(skipped)), io.SeekStart); err != nil {
		t.Fatal(err)
	}
	f := startFakeNode(t)
	f.main(t.Context(), file, io.Discard, "place", "-f", "-").want(t, 0, "^$")
	if !slices.Equal(f.callSizes, []int{1}) {
		t.Errorf("the list was sent in calls of %v", f.callSizes)
	}
}

type failingWriter struct{ err error }

func (w failingWriter) Write([]byte) (int, error) { return 0, w.err }

func TestFailedOutput(t *testing.T) {
	f := startFakeNode(t)
	for _, args := range [][]string{{"place", "-f", writeList(t, numberedKeys(3*batchKeys))}, {"version"}, {"--help"}, {"completion", "bash"}} {
		f.main(t.Context(), nil, failingWriter{syscall.ENOSPC}, args...).want(t, 1, "^placerctl: writing the output: no space")
		f.main(t.Context(), nil, failingWriter{syscall.EPIPE}, args...).want(t, 141, "^$")
	}
}

// BenchmarkPlaceList measures placerctl and gRPC, with a node that does no work.
func BenchmarkPlaceList(b *testing.B) {
	const n = 500_000
	var list strings.Builder
	for i := range n {
		fmt.Fprintf(&list, "%x %d\n", sha256.Sum256(fmt.Append(nil, i)), 1+i%131072)
	}
	f, path := startFakeNode(b), writeList(b, list.String())
	for _, format := range []string{"table", "json"} {
		b.Run(format, func(b *testing.B) {
			for b.Loop() {
				if r := f.main(b.Context(), nil, io.Discard, "-o", format, "place", "-f", path); r.code != 0 {
					b.Fatal(r.stderr)
				}
			}
			b.ReportMetric(float64(b.N)*n/b.Elapsed().Seconds(), "keys/s")
		})
	}
}
