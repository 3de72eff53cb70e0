// Package store is the interface to a storage server or a folder that a user has
// attached to a node. The drivers are below it, and one test holds them all to this contract.
package store

import (
	"context"
	"errors"
	"io"
	"iter"
)

// A driver's errors match at most one of these. Any other error is an outage. No error shows a credential.
var (
	// ErrNotExist means that the store has answered, and has no file of that name.
	ErrNotExist = errors.New("the store has no such file")
	// ErrBadName means that this store can never hold the name, or that it has a
	// folder of that name, or a file where the name needs a folder.
	ErrBadName = errors.New("the store cannot hold that name")
	// ErrFull means that the store has no room.
	ErrFull = errors.New("the store is full")
	// ErrRefused means that the store does not accept the credentials or the request, or
	// that its folder or bucket does not exist. Trying again will not help.
	ErrRefused = errors.New("the store refuses")
	// ErrUnanswered means that a write or a delete may have reached the store, and may
	// still take effect at any later time. After any other error it never will.
	ErrUnanswered = errors.New("the store has not answered")
)

// Credentials are a user and a password, or S3's access key and secret key. Both may be empty.
type Credentials struct{ User, Secret string }

// File is an entry in a listing.
type File struct {
	Name string
	Size uint64
}

// Space is how much a store holds in all, and how much of that is free.
type Space struct{ Total, Free uint64 }

// Store holds plain files. Names are relative, with "/" between folders, and have passed
// package storepath's checks or begin with its reserved prefix.
//
// Methods are safe for concurrent use, and need no deadline: they fail if the store makes no
// progress for two minutes. They wait and try again for a while if a server says that it is busy.
// They never repeat a write or a delete that has had no answer. Memory does not grow with a file's size.
type Store interface {
	// URL is where others find the files, without credentials. It ends with a slash.
	URL() string

	// Put writes a file of exactly size bytes, in place of any that has the name, and makes the
	// folders that it needs. After nil, the file is as durable as the store makes anything.
	// If body fails or is short, the error wraps that cause. On a server that writes in place and
	// cannot rename, a part of the file may then be left. A busy server is tried again only if body is an [io.Seeker].
	// Nothing touches body once Put has returned.
	Put(ctx context.Context, name string, size uint64, body io.Reader) error

	// Get opens length bytes from an offset, or as many as the file has there, and
	// returns the size of the whole file. Length 0 means all the rest. A body that
	// breaks off gives an error, and never an early [io.EOF].
	Get(ctx context.Context, name string, offset, length uint64) (body io.ReadCloser, size uint64, err error)

	// Stat returns a file's size. A folder is no file.
	Stat(ctx context.Context, name string) (size uint64, err error)

	// Delete removes a file. It is no error if there is none, and it never removes a folder.
	Delete(ctx context.Context, name string) error

	// List yields the files under a folder, at any depth and in any order. The folder is "" or ends with a
	// slash, and may be missing. An error is the last thing yielded: [errors.ErrUnsupported] if the
	// server cannot list. A listing that ends without an error has every file that was there all along.
	// The loop's body may take any time.
	List(ctx context.Context, folder string) iter.Seq2[File, error]

	// Space returns [errors.ErrUnsupported] if the store does not tell.
	Space(ctx context.Context) (Space, error)

	// Close ends idle connections.
	Close() error
}
