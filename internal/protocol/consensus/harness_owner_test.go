package consensus_test

import (
	"fmt"
	"maps"
	"math"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/protocol/wire"
)

// These commands make the calls that a chain's owner, the replica, makes.
func init() {
	register(map[string]command{
		"propose":     (*script).propose,
		"tick":        func(s *script, a *args) { s.tick(s.duration(a.word())); s.step() },
		"heartbeat":   (*script).heartbeat,
		"waited":      func(s *script, a *args) { s.chain.Waited(s.duration(a.word())); s.step() },
		"limit":       func(s *script, a *args) { s.chain.Limit(s.number(a.word())); s.step() },
		"execute":     func(s *script, a *args) { a.each(s.execute) },
		"restore":     (*script).restore,
		"prune":       (*script).prune,
		"forget":      func(s *script, a *args) { a.each(s.forget) },
		"credit":      func(s *script, a *args) { s.credit[s.sender(a)] = int(s.number(a.word())) },
		"untimely":    (*script).setUntimely,
		"hurry":       func(s *script, _ *args) { s.chain.Hurry(); s.step() },
		"send-blocks": func(s *script, a *args) { s.chain.SendBlocks(a.int("to", 9), s.ref(a.text("above", "genesis")).Height) },
		"show":        (*script).show,
	})
}

func (s *script) propose(a *args) {
	payloadOf := s.payloadMaker(a)
	a.each(func(name string, _ *args) {
		if !s.chain.CanPropose() {
			s.printf("cannot propose %s", name)
			return
		}
		payload := payloadOf(name)
		var requests []*wire.Request
		if payload != nil {
			requests = payload.Requests
		}
		before := s.store.clone()
		height := s.chain.Propose(requests)
		for at := range s.store.blocks {
			if before.blocks[at] == nil && at.height == height {
				h := host{s}.LoadBlock(height, at.digest).Header
				s.define(name, &block{Ref: s.domain.Ref(&h), header: h, payload: payload})
			}
		}
		s.block(name) // it must have been saved
		s.step()
	})
}

func (s *script) tick(d time.Duration) {
	s.now += d
	s.chain.Tick(s.now)
}

func (s *script) heartbeat(a *args) {
	beats := s.number(a.word("1"))
	for beat := range beats {
		before := len(s.output)
		s.tick(heartbeatInterval)
		s.step()
		s.chain.Heartbeat()
		s.step()
		if beats > 1 && len(s.output) > before {
			first := s.output[before]
			s.output[before] = func() string { return fmt.Sprintf("(beat %d) %s", beat+1, first()) }
		}
	}
}

func (s *script) execute(name string, _ *args) {
	b := s.block(name)
	entry, known := s.chain.At(s.store.executed.Height + 1)
	if !known || !entry.Final || entry.Ref != b.Ref {
		s.printf("cannot execute %s: it is not the next final block", name)
		return
	}
	if payload, held := s.chain.Payload(b.Height); !held {
		s.printf("cannot execute %s: no payload", name)
	} else if payload != nil && !payload.Matches(&b.header) || payload == nil && b.header.Size > 0 {
		s.fatalf("%s has the wrong payload", name)
	} else {
		s.chain.Executed()
		s.store.executed = b.Ref
	}
	s.step()
}

func (s *script) restore(a *args) {
	s.store.executed = s.ref(a.word())
	s.chain.Restore(s.store.executed)
	s.step()
}

func (s *script) prune(a *args) {
	height := s.chain.Prunable(s.ref(a.word()).Height)
	for _, records := range []map[storeKey][]byte{s.store.blocks, s.store.payloads} {
		maps.DeleteFunc(records, func(at storeKey, _ []byte) bool { return at.height <= height })
	}
	s.printf("pruned up to height %d", height)
}

// forget damages the store.
func (s *script) forget(name string, _ *args) {
	b := s.block(name)
	for _, records := range []map[storeKey][]byte{s.store.blocks, s.store.payloads, s.durable.blocks, s.durable.payloads} {
		delete(records, storeKey{b.Height, b.Digest})
	}
}

func (s *script) setUntimely(a *args) {
	s.untimely = nil
	for _, name := range a.words() {
		s.untimely = append(s.untimely, s.block(name).header.Payload)
	}
	s.step()
}

// queries are what show can print. Other files may add to them.
var queries = map[string]func(s *script) any{
	"view":         func(s *script) any { return s.chain.View() },
	"started-view": func(s *script) any { return s.chain.StartedView() },
	"started":      func(s *script) any { return s.chain.Started() },
	"primary":      func(s *script) any { return s.chain.Primary() },
	"requested":    func(s *script) any { return s.chain.Progress().Requested },
	"progress":     func(s *script) any { return fmt.Sprintf("%+v", s.chain.Progress()) },
	"timeout":      func(s *script) any { return s.chain.Timeout() },
	"height":       func(s *script) any { return s.chain.Height() },
	"final-height": func(s *script) any { return s.chain.FinalHeight() },
	"busy":         func(s *script) any { return s.chain.Busy() },
	"final-busy":   func(s *script) any { return s.chain.FinalBusy() },
	"held":         func(s *script) any { return s.chain.Held() },
	"can-propose":  func(s *script) any { return s.chain.CanPropose() },
	"next-tick":    func(s *script) any { return s.fromNow(s.chain.NextTick()) },
	"place":        func(s *script) any { return s.name(s.chain.Place().Tip) + "," + s.name(s.chain.Place().Busy) },
	"next-block": func(s *script) any {
		if at, timed := s.chain.NextBlockAt(); timed {
			return s.fromNow(at)
		}
		return "after-a-QC"
	},
	"checked": func(s *script) any {
		checked := s.verifier.checked
		s.verifier.checked = 0
		return checked
	},
}

func (s *script) fromNow(at time.Duration) string {
	if at == math.MaxInt64 {
		return "never"
	}
	return (at - s.now).String()
}

func (s *script) show(a *args) {
	var answers []string
	for _, word := range a.words() {
		var answer any
		s.chain.Sizes(func(name string, size, _ int) {
			if strings.ReplaceAll(name, " ", "-") == word {
				answer = size
			}
		})
		if query := queries[word]; query != nil {
			answer = query(s)
		}
		if answer == nil {
			s.fatalf("show does not know %q", word)
		}
		answers = append(answers, fmt.Sprintf("%s=%v", word, answer))
	}
	for _, height := range a.ints("owes") {
		answers = append(answers, fmt.Sprintf("owes(%d)=%v", height, s.chain.Owes(uint64(height))))
	}
	s.printf("%s", strings.Join(answers, " "))
}
