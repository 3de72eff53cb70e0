// Package wire tunes gRPC for messages that carry objects.
package wire

import (
	"fmt"
	"math/bits"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
)

const (
	// Fixed windows spare the pings by which gRPC would size them, and bound what a stream buffers.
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
	buffer := buffers.Get(size)
	var err error
	if *buffer, err = options.MarshalAppend((*buffer)[:0], message); err != nil {
		return nil, err
	}
	return mem.BufferSlice{mem.NewBuffer(buffer, &buffers)}, nil
}

// Screened is received in place of its Message, which is decoded only if Screen
// accepts the bytes. A refusal is not the codec's error, since gRPC would
// answer that by itself, as INTERNAL.
type Screened struct {
	Message any
	Screen  func(message any, encoded []byte) error
	Refusal error
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	whole := data.MaterializeToBuffer(&buffers)
	defer whole.Free()
	if s, screened := v.(*Screened); screened {
		if v, s.Refusal = s.Message, s.Screen(s.Message, whole.ReadOnlyData()); s.Refusal != nil {
			return nil //nolint:nilerr // the receiver finds it in s
		}
	}
	message, ok := v.(proto.Message)
	if !ok {
		return fmt.Errorf("%T is no protobuf message", v)
	}
	if readBatch(whole.ReadOnlyData(), message) {
		return nil
	}
	return proto.Unmarshal(whole.ReadOnlyData(), message)
}

// pool has buffers by powers of two. It does not clear them: the codec fills all that it takes.
type pool [bits.UintSize]sync.Pool

var buffers pool

func (p *pool) Get(length int) *[]byte {
	class := bits.Len(uint(max(length, 1) - 1))
	buffer, reused := p[class].Get().(*[]byte)
	if !reused {
		buffer = new(make([]byte, 1<<class))
	}
	*buffer = (*buffer)[:length]
	return buffer
}

func (p *pool) Put(buffer *[]byte) { p[bits.Len(uint(cap(*buffer)))-1].Put(buffer) }
