package client

import (
	"context"
	"errors"
	"io"
	"iter"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// State is where a record is in its life.
type State string

// The states of a record.
const (
	StateStored State = "stored"
	// StatePending is reserved and not yet committed.
	StatePending State = "pending"
	// StateLost was once stored, but no copy is left. Reserving it again heals it.
	StateLost    State = "lost"
	StateMissing State = "missing"
)

var states = [...]State{
	placerv1.State_STATE_STORED:  StateStored,
	placerv1.State_STATE_PENDING: StatePending,
	placerv1.State_STATE_LOST:    StateLost,
	placerv1.State_STATE_MISSING: StateMissing,
}

// Record is what the directory knows of an object.
type Record struct {
	Namespace, Key string
	Size           uint64
	// Nodes names the holders, live ones first. Addrs has each one's --store-addr, or "".
	Nodes, Addrs []string
	// URLs has each copy's URL in its holder's --store, without credentials, or "" if the
	// holder has no store. It is nil if no copy has a URL, as for every managed object.
	URLs       []string
	State      State
	Generation uint64
	// CopyingTo and DroppingFrom name nodes that may have bytes of the object
	// but are not holders. Only List fills them.
	CopyingTo, DroppingFrom []string
	// Checksum is zero unless the object is managed.
	Checksum Checksum
	// Unconfirmed is as in [ObjectInfo].
	Unconfirmed bool
}

func record(r *placerv1.Record) Record {
	return Record{
		Namespace: r.GetNamespace(), Key: r.GetKey(), Size: r.GetSize(), Nodes: r.GetNodes(), Addrs: r.GetAddrs(), URLs: r.GetUrls(),
		State: lookUp(states[:], r.GetState()), Generation: r.GetGeneration(),
		CopyingTo: r.GetCopyingTo(), DroppingFrom: r.GetDroppingFrom(),
		Checksum: checksum(r.GetSha256()), Unconfirmed: r.GetUnconfirmed(),
	}
}

// Locate says where objects are. An unknown key is [StateMissing]; when the
// cluster cannot know, the error is [ErrUnavailable].
func (c *Client) Locate(ctx context.Context, namespace string, keys []string) ([]Record, error) {
	return inCalls(namespace, keys, bareKey, func(batch []string) ([]Record, error) {
		reply, err := merged(ctx, c, &c.mergers.locate, namespace, batch, func(ctx context.Context, conn grpc.ClientConnInterface, all []string) (columns, error) {
			packed, err := pack(all, func(key string) Object { return Object{Key: key} })
			if err != nil {
				return columns{}, err
			}
			response, err := placerv1.NewPlacerServiceClient(conn).Locate(ctx, &placerv1.LocateRequest{Namespace: namespace, Packed: packed})
			return checkColumns(response.GetColumns(), len(all), err)
		})
		if err != nil {
			return nil, err
		}
		return reply.Answer.records(reply.First, namespace, batch), nil
	})
}

// Candidates returns the names of the nodes that each key hashes to.
func (c *Client) Candidates(ctx context.Context, namespace string, keys []string) ([][]string, error) {
	return inCalls(namespace, keys, bareKey, func(batch []string) ([][]string, error) {
		response, err := c.placer.Candidates(ctx, &placerv1.CandidatesRequest{Namespace: namespace, Keys: batch})
		return each.Map(response.GetResults(), (*placerv1.KeyCandidates).GetCandidates), err
	})
}

// ListOptions narrows or widens [Client.List]. The zero value lists one whole namespace.
type ListOptions struct {
	AllNamespaces bool
	Prefix        string
	// State keeps only records in that state.
	State State
	// Node keeps only records that it holds.
	Node string
	// WithTasks adds the records that Node, or any node, is receiving or has yet
	// to drop. Deleted ones show as StateMissing.
	WithTasks bool
}

// List yields records in order of namespace and key, and resumes on another
// node if one fails. It shows every write acknowledged before it began. An
// error is the last thing yielded.
func (c *Client) List(ctx context.Context, namespace string, opts ListOptions) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		if err := c.list(ctx, namespace, opts, yield); err != nil {
			yield(Record{}, err)
		}
	}
}

func (c *Client) list(ctx context.Context, namespace string, opts ListOptions, yield func(Record, error) bool) error {
	request, err := listRequest(namespace, opts)
	if err != nil {
		return err
	}
	pages := resumableStream[placerv1.ListResponse]{
		conn: c.conn, what: "the listing",
		open: func(ctx context.Context, n *node) (placerv1.PlacerService_ListClient, error) {
			return placerv1.NewPlacerServiceClient(n).List(ctx, request)
		},
		isHeartbeat: func(page *placerv1.ListResponse) bool { return len(page.GetRecords()) == 0 },
	}
	defer pages.close()
	for {
		page, err := pages.next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		for _, r := range page.GetRecords() {
			request.AfterNamespace, request.AfterKey = r.GetNamespace(), r.GetKey() // where another node would resume
			if !yield(record(r), nil) {
				return nil
			}
		}
	}
}

func listRequest(namespace string, opts ListOptions) (*placerv1.ListRequest, error) {
	if err := checkText(namespace, opts.Prefix, opts.Node); err != nil {
		return nil, err
	}
	request := &placerv1.ListRequest{
		Namespace: namespace, AllNamespaces: opts.AllNamespaces, Prefix: opts.Prefix, Node: opts.Node, WithTasks: opts.WithTasks,
	}
	for wire, state := range states {
		if state == opts.State && state != StateMissing {
			request.State = placerv1.State(wire)
		}
	}
	if opts.State != "" && request.State == placerv1.State_STATE_UNSPECIFIED {
		return nil, invalid("the state must be stored, pending or lost, not %q", opts.State)
	}
	return request, nil
}
