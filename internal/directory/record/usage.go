package record

// Usage is the exact sum of one namespace's records. It counts each object once, however many copies it has.
type Usage struct {
	Stored, Pending Count
	// Deleted counts the records that stay only for a drop or a handout.
	Deleted uint64
	// Managed counts the stored objects whose bytes placer keeps. It is not sent between nodes.
	Managed uint64
}

// Live is what counts against a quota.
func (u Usage) Live() Count {
	u.Stored.Add(u.Pending)
	return u.Stored
}

// Include counts r.
func (u *Usage) Include(r *Record) { u.count(r, 1) }

// Exclude undoes Include.
func (u *Usage) Exclude(r *Record) { u.count(r, ^uint64(0)) }

func (u *Usage) count(r *Record, factor uint64) {
	switch r.State {
	case Stored:
		u.Stored.Add(Count{factor, factor * r.Size})
		if r.Checksum != nil {
			u.Managed += factor
		}
	case Pending:
		u.Pending.Add(Count{factor, factor * r.Size})
	case Deleted:
		u.Deleted += factor
	}
}

// Plus returns the sum of two usages.
func (u Usage) Plus(other Usage) Usage {
	u.Stored.Add(other.Stored)
	u.Pending.Add(other.Pending)
	u.Deleted += other.Deleted
	u.Managed += other.Managed
	return u
}
