//go:build linux

package faults

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/placer/placer/client"
)

// moverArgument, with the store's URL, the nodes' addresses and whether the store is ordered, turns the test binary into a mover.
const moverArgument = "-faults.mover"

func moverCommand(storeURL string, addrs []string, ordered bool) *exec.Cmd {
	return exec.Command("/proc/self/exe", moverArgument, storeURL, strings.Join(addrs, ","), strconv.FormatBool(ordered))
}

func init() {
	if len(os.Args) != 5 || os.Args[1] != moverArgument {
		return
	}
	c, err := client.New(strings.Split(os.Args[3], ","))
	if err == nil {
		err = c.RunMover(context.Background(), httpMover(os.Args[2]), client.MoverOptions{Ordered: os.Args[4] == "true"})
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

// httpMover posts each task to a URL.
type httpMover string

func (url httpMover) Move(_ context.Context, tasks []client.Task) []error {
	errs := make([]error, len(tasks))
	for i, t := range tasks {
		if t.Namespace == chunks || slices.Contains(tenantNames, t.Namespace) { // the others have no bytes
			errs[i] = url.post(t)
		}
	}
	return errs
}

func (url httpMover) post(t client.Task) error {
	body, err := json.Marshal(t)
	if err != nil {
		return err
	}
	response, err := http.Post(string(url), "application/json", bytes.NewReader(body))
	if err != nil {
		return err
	}
	switch err := response.Body.Close(); response.StatusCode {
	case http.StatusOK:
		return err
	case http.StatusNotFound:
		return client.ErrSourceMissing
	default:
		return errors.New(response.Status)
	}
}

// heldTask has reached the store, which waits with it until proceed is closed.
type heldTask struct {
	client.Task
	mover *machine
	// timeOut tells the mover meanwhile that the task has failed.
	timeOut func()
	proceed chan struct{}
	// done is closed once the store has done it.
	done chan struct{}
}

// serveMover is the store's end of a mover's request.
func (r *run) serveMover(w http.ResponseWriter, request *http.Request) {
	var task client.Task
	if err := json.NewDecoder(request.Body).Decode(&task); err != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	store, do, byOp := &r.store, r.doTask, r.tasksByOp[task.Op]
	if t := r.tenants[task.Namespace]; t != nil {
		store, do, byOp = &t.store, t.doTask, nil
	}
	code, answered := store.readSource(task), false
	i := slices.IndexFunc(r.movers, func(m *machine) bool { return "/"+m.name == request.URL.Path })
	held := heldTask{Task: task, mover: r.movers[i], proceed: make(chan struct{}), done: make(chan struct{})}
	held.timeOut = func() {
		w.Header().Set("Connection", "close") // or the mover's next request would queue behind this one
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(http.StatusGatewayTimeout)
		_, answered = http.NewResponseController(w).Flush(), true // the mover may be gone
	}
	select {
	case r.tasks <- held:
		<-held.proceed
	case byOp <- held:
		<-held.proceed
	default:
	}
	if store.admitTask(task) != nil {
		code = http.StatusServiceUnavailable
	}
	if code == http.StatusOK {
		code = do(task)
	}
	r.counts.add("movers' tasks: "+string(task.Op), 1)
	if close(held.done); !answered {
		w.WriteHeader(code)
	}
}

// doTask looks at once after a drop whether the record still counted on that copy.
func (r *run) doTask(task client.Task) (code int) {
	e := r.store.do(task)
	if e.leftBehind {
		r.counts.add(lateCopiesLeft, 1)
	}
	if task.Op == client.Drop {
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		// A fault may be in the way.
		if records, err := r.operator.locate(ctx, chunks, []string{task.Key}); err == nil && e.removed {
			r.checkCopiesLeft(task, records[0], e.copiesLeft)
		}
	}
	if e.refused {
		return http.StatusConflict
	}
	return http.StatusOK
}
