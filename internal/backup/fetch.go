package backup

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/duobft/duobft/internal/state"
	"github.com/duobft/duobft/internal/wire"
)

// draft is the file under way.
type draft interface {
	io.WriteSeeker
	Truncate(size int64) error
}

// fetcher writes a backup whose header is agreed, with chunks from one replica at a time.
type fetcher struct {
	header *Header
	// sources are indexes of replicas, and ask waits for one's answer.
	sources []int
	ask     func(source int, m *wire.FetchChunk) (*wire.Chunk, error)
	// leastChunk keeps a replica from dragging a backup out with tiny chunks.
	leastChunk int
	progress   Progress
	note       func(text string)
	now        func() time.Time
	// suspects have sent part of a false state.
	suspects map[int]bool
}

// refusal is an error of one source, which another may not have.
type refusal struct{ error }

// fetch starts over if the state proves false. Each source gets a turn to go first, so in the
// end a correct one serves all of it. A turn that a new suspect may have spoilt is given again.
func (f *fetcher) fetch(to draft) error {
	f.suspects = map[int]bool{}
	for turns := slices.Clone(f.sources); len(turns) > 0; turns = turns[1:] {
		first, known, served := slices.Index(f.sources, turns[0]), len(f.suspects), map[int]bool{}
		_, err := to.Seek(0, io.SeekStart)
		if err = errors.Join(err, to.Truncate(0)); err == nil {
			err = f.write(to, slices.Concat(f.sources[first:], f.sources[:first]), served)
		}
		if !errors.Is(err, state.ErrWrongSnapshot) {
			return err
		}
		maps.Copy(f.suspects, served)
		if len(served) > 1 && len(f.suspects) > known {
			turns = append(turns, turns[0])
		}
		f.note(err.Error() + "; starting over with another")
	}
	return errors.New("no replica sent the state that f+1 of them signed: check their logs and disks")
}

// write goes on from the same key when a source fails or lags, and ends when all have failed in a row.
// It adds those that it took chunks from to served.
func (f *fetcher) write(to io.Writer, sources []int, served map[int]bool) error {
	if err := writeHeader(to, f.header); err != nil {
		return err
	}
	tally := state.NewTally(f.header.Checkpoint)
	var ids []int
	paces := make([]pace, len(sources))
	for turn, fruitless := 0, 0; ; {
		source := sources[turn]
		id := f.header.Config.Replicas[source].ID
		chunk, err := f.next(source, tally, &paces[turn])
		if _, refused := errors.AsType[refusal](err); refused {
			if turn, fruitless = (turn+1)%len(sources), fruitless+1; fruitless == len(sources) {
				return fmt.Errorf("%w: no replica serves the rest of the state (replica %d: %w): save again", ErrNoQuorum, id, err)
			}
			f.note(fmt.Sprintf("replica %d: %v; going on with another", id, err))
			continue
		}
		if fruitless = 0; !served[source] {
			served[source], ids = true, append(ids, id)
		}
		if err == nil && chunk.Last {
			err = tally.Check()
		}
		if errors.Is(err, state.ErrWrongSnapshot) {
			return fmt.Errorf("%w, as sent by replica %v", err, ids)
		}
		if err == nil && len(chunk.Entries) > 0 {
			err = writeFrame(to, chunk.Entries)
		}
		if err != nil {
			return err
		}
		f.progress(tally.Bytes(), f.header.Checkpoint.Bytes)
		if chunk.Last {
			return writeFrame(to, nil)
		}
		if next := f.fastest(turn, sources, paces); next != turn {
			f.note(fmt.Sprintf("replica %d: it is slow; going on with another", id))
			turn = next
		}
	}
}

// fastest keeps a source that is fast enough, or else finds the best, however slow. It never
// turns to a suspect, which could otherwise spoil every try by being quick.
func (f *fetcher) fastest(turn int, sources []int, paces []pace) int {
	now, best := f.now(), turn
	if paces[turn].rate(now) >= leastRate {
		return turn
	}
	for i, source := range sources {
		if !f.suspects[source] && paces[i].rate(now) > paces[best].rate(now) {
			best = i
		}
	}
	return best
}

// next gets a chunk, and counts and times it.
func (f *fetcher) next(source int, tally *state.Tally, p *pace) (*wire.Chunk, error) {
	asked, before := f.now(), tally.Bytes()
	defer func() { p.record(tally.Bytes()-before, asked, f.now()) }()
	chunk, err := f.ask(source, &wire.FetchChunk{Slot: f.header.Checkpoint.Slot, From: tally.Next()})
	switch {
	case err != nil:
		return nil, err
	case chunk.Missing:
		return nil, refusal{errors.New("it does not hold the snapshot")}
	case !chunk.Last && len(chunk.Entries) < f.leastChunk:
		return nil, refusal{errors.New("it sent too small a chunk")}
	}
	if err = tally.Add(chunk.Entries); errors.Is(err, state.ErrMalformedChunk) {
		return nil, refusal{err}
	}
	return chunk, err
}
