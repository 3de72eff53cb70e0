// Package rpc has what both ends of a gRPC call share: the options for
// connections, the codes and reasons of errors, and the packed form of keys.
package rpc

import (
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/rpc/buffers"
)

const (
	// Fixed flow-control windows bound what a stream buffers, and save the pings by which gRPC would size them.
	streamWindow = 4 << 20
	connWindow   = 16 << 20
	// socketBytes lets a chunk cross in one system call.
	socketBytes = 256 << 10
)

// DialOptions returns the options for a connection that carries objects.
func DialOptions() []grpc.DialOption {
	return []grpc.DialOption{
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(codec{})),
		grpc.WithStaticStreamWindowSize(streamWindow), grpc.WithStaticConnWindowSize(connWindow),
		grpc.WithWriteBufferSize(socketBytes), grpc.WithReadBufferSize(socketBytes),
	}
}

// ServerOptions is the other side of [DialOptions]. Any gRPC client can talk to it.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ForceServerCodecV2(codec{}),
		grpc.StaticStreamWindowSize(streamWindow), grpc.StaticConnWindowSize(connWindow),
		grpc.WriteBufferSize(socketBytes), grpc.ReadBufferSize(socketBytes),
	}
}

// codec is protobuf with other buffers. gRPC's own takes and clears a whole MiB
// for each message over 32 KiB, once to send it and once to receive it.
type codec struct{}

// IsOwnCodec reports whether c is the one that [DialOptions] sets.
func IsOwnCodec(c any) bool { return c == codec{} }

func (codec) Name() string { return "proto" }

func (codec) Marshal(v any) (mem.BufferSlice, error) {
	message, ok := v.(proto.Message)
	if !ok {
		return nil, fmt.Errorf("%T is no protobuf message", v)
	}
	size, options := proto.Size(message), proto.MarshalOptions{UseCachedSize: true}
	if mem.IsBelowBufferPoolingThreshold(size) {
		data, err := options.MarshalAppend(make([]byte, 0, size), message)
		return mem.BufferSlice{mem.SliceBuffer(data)}, err
	}
	buffer := pool{}.Get(size)
	var err error
	if *buffer, err = options.MarshalAppend((*buffer)[:0], message); err != nil {
		return nil, err
	}
	return mem.BufferSlice{mem.NewBuffer(buffer, pool{})}, nil
}

// Screened is passed to RecvMsg in place of its Message, so that a request can be
// refused before it is decoded. The codec puts Screen's error in Refusal. If it
// returned that error, gRPC would answer the call itself, with INTERNAL.
type Screened struct {
	Message any
	Screen  func(message any, encoded []byte) error
	Refusal error
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	whole := data.MaterializeToBuffer(pool{})
	defer whole.Free()
	return Decode(whole.ReadOnlyData(), v)
}

// Decode fills a message, or one that is [Screened]. The message shares no memory with encoded.
func Decode(encoded []byte, into any) error {
	if s, screened := into.(*Screened); screened {
		into, s.Refusal = s.Message, s.Screen(s.Message, encoded)
		if s.Refusal != nil {
			return nil //nolint:nilerr // the receiver finds it in s
		}
	}
	message, ok := into.(proto.Message)
	if !ok {
		return fmt.Errorf("%T is no protobuf message", into)
	}
	return proto.Unmarshal(encoded, message)
}

// pool need not clear its buffers: the codec fills all that it takes.
type pool struct{}

func (pool) Get(length int) *[]byte { return new(buffers.Take(length)) }
func (pool) Put(buffer *[]byte)     { buffers.Give(*buffer) }
