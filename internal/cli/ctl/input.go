package ctl

import (
	"context"
	"errors"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/placement"
)

// batchKeys is the most that the server takes in one call.
const batchKeys = 16384

// keyOptions is where a command's keys come from: its arguments or -f.
type keyOptions struct {
	file string
	args []string
}

func (o *keyOptions) addFlag(cmd *cobra.Command, what string) {
	cmd.Flags().StringVarP(&o.file, "file", "f", "", "read "+what+" from `FILE`; - is stdin")
}

// input is an open key list, or the entries that the arguments gave.
type input struct {
	// name is for messages, and is empty for arguments.
	name    string
	entries []keylist.Entry

	reader io.Reader
	// size is 0 unless the list is a regular file.
	size  int64
	close func() error
}

func (s *session) openInput(o keyOptions, need keylist.Columns) (*input, error) {
	switch {
	case o.file == "":
		entries, err := parseArguments(o.args, need&^keylist.Strict)
		return &input{entries: entries, close: func() error { return nil }}, err
	case len(o.args) > 0:
		return nil, exit.Usagef("unexpected argument %s: give keys either as arguments or with -f", excerpt(o.args[0]))
	case o.file == "-":
		return newInput("stdin", s.stdin, func() error { return nil }), nil
	}
	file, err := os.Open(o.file)
	if err != nil {
		return nil, exit.Usagef("-f: %w", err)
	}
	return newInput(o.file, file, file.Close), nil
}

func newInput(name string, reader io.Reader, closeInput func() error) *input {
	in := &input{name: name, reader: reader, close: closeInput}
	if file, isFile := reader.(*os.File); isFile {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			in.size = info.Size()
		}
	}
	return in
}

// offset says how much of a regular file has been read.
func (in *input) offset() (offset int64) {
	if in.size > 0 {
		offset, _ = in.reader.(*os.File).Seek(0, io.SeekCurrent) // this cannot fail on a regular file
	}
	return offset
}

// fault words an error of reading or of a line as bad input.
func (in *input) fault(err error) error {
	return exit.Usagef("%s: %w", in.name, err)
}

func parseArguments(args []string, need keylist.Columns) ([]keylist.Entry, error) {
	keys := args
	var entry keylist.Entry
	var err error
	switch {
	case need == 0 && len(args) == 0:
		return nil, exit.Usagef("give one or more keys, or -f FILE")
	case need == keylist.Size && len(args) != 2:
		return nil, exit.Usagef("give KEY and SIZE, or -f FILE; got %s", count(len(args), "argument"))
	case need == keylist.Generation && len(args) != 2:
		return nil, exit.Usagef("give KEY and GENERATION, or -f FILE; got %s", count(len(args), "argument"))
	case need == keylist.Size:
		keys = args[:1]
		if entry.Size, err = keylist.ParseSize(args[1]); err != nil {
			err = exit.Usagef("SIZE: %w", err)
		}
	case need == keylist.Generation:
		keys = args[:1]
		if entry.Generation, err = strconv.ParseUint(args[1], 10, 64); err != nil {
			err = exit.Usagef("the generation must be the number that reserve printed, not %s", excerpt(args[1]))
		}
	}
	entries := make([]keylist.Entry, len(keys))
	for i, key := range keys {
		if err := checkKey(key); err != nil {
			return nil, err
		}
		entry.Key = key
		entries[i] = entry
	}
	return entries, err
}

func checkKey(text string) error {
	if _, err := placement.ParseKey(text); err != nil {
		return exit.Usagef("argument %s: %w", excerpt(text), err)
	}
	return nil
}

// listPart is some consecutive entries of a list.
type listPart struct {
	entries []keylist.Entry
	// offset is about how many bytes of the list they reach to.
	offset int64
	// err follows the entries and ends the list; it is io.EOF at the end.
	err error
}

// batches reads a list ahead of the calls.
type batches struct {
	parts chan listPart
	// held did not fit in the last batch.
	held *listPart
}

// startReading reads in a goroutine. Nothing waits for it to end, as a read
// of stdin cannot be interrupted.
func (in *input) startReading(ctx context.Context, need keylist.Columns) *batches {
	if in.reader == nil {
		return &batches{held: &listPart{entries: in.entries, err: io.EOF}}
	}
	// A pipe comes in small parts, and a batch's worth should gather during a call.
	b := &batches{parts: make(chan listPart, 32)}
	if in.size > 0 {
		b.parts = make(chan listPart)
	}
	go func() {
		list := keylist.NewReader(in.reader, need)
		for p := (listPart{}); p.err == nil; {
			p = in.readPart(list, len(p.entries))
			p.offset = in.offset()
			if p.err != nil && !errors.Is(p.err, io.EOF) {
				p.err = in.fault(p.err)
			}
			select {
			case b.parts <- p:
			case <-ctx.Done():
				return
			}
		}
	}()
	return b
}

// readPart stops short rather than wait for input, because the other end of
// a pipe may be waiting for these answers. A regular file never makes it wait.
func (in *input) readPart(list *keylist.Reader, likelyLength int) listPart {
	p := listPart{entries: make([]keylist.Entry, 0, likelyLength)}
	for len(p.entries) == 0 || len(p.entries) < batchKeys && (in.size > 0 || list.Buffered()) {
		var entry keylist.Entry
		if entry, p.err = list.Next(); p.err != nil {
			break
		}
		p.entries = append(p.entries, entry)
	}
	return p
}

// next waits for one part, and adds those that are ready and fit in the call.
func (b *batches) next(ctx context.Context) (batch listPart) {
	if b.held != nil {
		batch, b.held = *b.held, nil
	} else {
		select {
		case batch = <-b.parts:
		case <-ctx.Done():
			return listPart{err: ctx.Err()}
		}
	}
	for batch.err == nil && len(b.parts) > 0 {
		p := <-b.parts
		if len(batch.entries)+len(p.entries) > batchKeys {
			b.held = &p
			break
		}
		batch = listPart{append(batch.entries, p.entries...), p.offset, p.err}
	}
	return batch
}

func entryKeys(entries []keylist.Entry) []string {
	return each.Map(entries, func(e keylist.Entry) string { return e.Key })
}
