package state

// pauseWork is the work between two calls of a Pause.
const pauseWork = 64 << 10

// Pause lets a host slow or end a read that has no limit. It is called every so often with the work
// done since it was last called. An error ends the read, and is returned by Read or Query.
type Pause func(work int) error

// pauser is a Tx's Pause, with the work at its last call and the error that it gave.
type pauser struct {
	pause Pause
	last  int
	err   error
}

// WithPause returns the same View, whose reads call pause. It needs no Release of its own.
func (v *View) WithPause(pause Pause) *View {
	paused := *v
	paused.pause = pause
	return &paused
}

// SetPause replaces the Pause of a Tx that is within a View's Read, and counts work afresh.
func (tx *Tx) SetPause(pause Pause) { tx.pauser = &pauser{pause: pause, last: tx.state.work} }

// ends calls the Pause if it is due, and reports whether it has failed.
func (p *pauser) ends(work int) bool {
	if work-p.last >= pauseWork {
		p.err, p.last = p.pause(work-p.last), work
	}
	return p.err != nil
}
