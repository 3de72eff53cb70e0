package history

type phase uint8

const (
	missing phase = iota
	pending
	stored
	lost
)

// life is the model of a record. It shares no code with the directory.
type life struct {
	phase   phase
	size    uint64
	version uint8
	// generation is 0 until somebody has heard it. floor is the highest of the earlier lives.
	generation, floor uint64
	// epoch is the least that the record can be stamped with.
	epoch uint64
	// hearsay means that the life rests on an import alone, so it may have no bytes. It ends
	// once a writer has committed it or heard "exists". No other life may be lost or uploaded again.
	hearsay bool
}

func (l life) ended() life { return life{floor: max(l.floor, l.generation)} }

func (l life) begun(p phase, r *Request) life {
	return life{phase: p, size: r.Size, version: r.Version, floor: l.ended().floor, epoch: r.Epoch}
}

func (l life) renewed() life {
	l.generation, l.floor = 0, l.ended().floor
	return l
}

func (l life) stamped(p phase, r *Request) life {
	l.phase, l.epoch = p, max(l.epoch, r.Epoch)
	return l
}

func (l life) vouchedFor(r *Request) life {
	l.hearsay = false
	return l.stamped(stored, r)
}

// outcome is an answer that a request may get, and the record afterwards.
type outcome struct {
	status string
	life
}

// outcomes returns all that a request may do to a record.
func (l life) outcomes(r *Request) []outcome {
	one := func(status string, after life) []outcome { return []outcome{{status, after}} }
	switch writes := r.Verb == Reserve || r.Verb == Place; {
	case r.Verb == Delete:
		return l.deletions(r)
	case r.Verb == Put:
		return l.puts(r)
	case r.Verb == Import:
		return l.imports(r)
	case r.Verb == Locate:
		return one([]string{"missing", "pending", "stored", "lost"}[l.phase], l)
	case r.Verb == Get:
		return one([]string{"missing", "missing", "stored"}[l.phase], l)
	case r.Verb == Commit && (l.phase == pending || l.phase == stored) && l.generation == r.Generation:
		return one("committed", l.vouchedFor(r))
	case r.Verb == Commit:
		return one("stale", l)
	case writes && l.phase != missing && l.size != r.Size:
		return one("conflict", l)
	case l.phase == stored && l.hearsay:
		again := l.begun(stored, r)
		again.hearsay, again.epoch = true, max(l.epoch, r.Epoch)
		return []outcome{{"exists", l.vouchedFor(r)}, {"pending", l.stamped(stored, r)}, {"pending", again}}
	case l.phase == stored:
		return one("exists", l.stamped(stored, r))
	case r.Verb == Place && l.phase == pending:
		return one("placed", l.stamped(stored, r))
	case r.Verb == Place:
		return one("placed", l.begun(stored, r))
	case l.phase == pending: // it begins again if a holder seems dead or sick, or has failed the writer
		return []outcome{{"pending", l.stamped(pending, r)}, {"reserved", l.begun(pending, r)}}
	default:
		return one("reserved", l.begun(pending, r))
	}
}

func (l life) imports(r *Request) []outcome {
	switch {
	case l.phase != missing && l.size != r.Size:
		return []outcome{{"conflict", l}}
	case l.phase == stored:
		return []outcome{{"exists", l.stamped(stored, r)}, {"imported", l.stamped(stored, r)}, {"stale", l}}
	case l.phase == lost:
		return []outcome{{"imported", l.stamped(stored, r)}}
	default:
		l = l.begun(stored, r)
		l.hearsay = true
		return []outcome{{"imported", l}}
	}
}

func (l life) deletions(r *Request) []outcome {
	switch {
	case l.phase == missing:
		return []outcome{{"missing", l}}
	case r.Generation != 0 && r.Generation != l.generation:
		return []outcome{{"stale", l}}
	case r.UnusedSince == 0:
		return []outcome{{"deleted", l.ended()}}
	case l.epoch >= r.UnusedSince:
		return []outcome{{"used", l}}
	default: // a write may have met an epoch that its caller had not heard of
		return []outcome{{"used", l}, {"deleted", l.ended()}}
	}
}

// puts has a put's steps: its reservation gives the caller no answer, and nor does its release after a failure.
func (l life) puts(r *Request) []outcome {
	switch same := l.size == r.Size && l.version == r.Version; {
	case l.phase == stored && !same:
		return []outcome{{"conflict", l}}
	case l.phase == stored: // two puts may commit one life
		return []outcome{{"exists", l.stamped(stored, r)}, {"committed", l.stamped(stored, r)}}
	case l.phase == pending && same:
		return []outcome{{"", l.begun(pending, r)}, {"", l.ended()}, {"committed", l.stamped(stored, r)}}
	default:
		return []outcome{{"", l.begun(pending, r)}}
	}
}

// heard returns the record after o, if a is what a caller would hear of it.
func (o outcome) heard(a *Answer) (after life, fits bool) {
	switch {
	case a.Status != o.status, a.Version != 0 && a.Version != o.version:
		return o.life, false
	case a.Generation == 0: // the answer does not describe the record
		return o.life, true
	case o.generation == 0 && a.Generation > o.floor:
		o.generation = a.Generation
	}
	return o.life, o.generation == a.Generation && o.size == a.Size
}
