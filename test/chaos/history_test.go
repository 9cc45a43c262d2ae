//go:build processes || variants || docker

package chaos

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/test/proctest"
)

type verb string

const (
	get verb = "get"
	put verb = "put"
	add verb = "add"
	cas verb = "cas"
)

// operation is one command as its client saw it.
type operation struct {
	verb       verb
	key        string
	value, old int64
	level      client.Level
	// reader names the server of a read by etcd's API.
	reader string
	// start and end are nanoseconds on the test's monotonic clock.
	start, end int64
	// unknown says that no answer came: the command may run at any later time, or never.
	unknown bool
	answer  answer
}

// answer holds what a get found, an add's sum, or whether a cas swapped.
type answer struct {
	ok    bool
	value int64
}

type register struct {
	present bool
	value   int64
}

func (r register) apply(op operation) (register, answer) {
	switch op.verb {
	case put:
		return register{true, op.value}, answer{}
	case add:
		return register{true, r.value + op.value}, answer{value: r.value + op.value}
	case cas:
		if r.present && r.value == op.old {
			return register{true, op.value}, answer{ok: true}
		}
		return r, answer{}
	default:
		return r, answer{r.present, r.value}
	}
}

var model = porcupine.Model{
	Init: func() any { return register{} },
	Step: func(state, input, _ any) (bool, any) {
		op := input.(operation)
		next, want := state.(register).apply(op)
		return op.unknown || op.answer == want, next
	},
}

var errNotLinearizable = errors.New("the history is not linearizable")

// check judges each key apart. Hybrid answers are held to the same standard as
// BFT ones, since no USIG is broken here.
func check(history []operation) error {
	keys := map[string][]porcupine.Operation{}
	for _, op := range history {
		end := op.end
		if op.unknown {
			if op.verb == get {
				continue
			}
			end = math.MaxInt64 // to run after all others is as good as never
		}
		keys[op.key] = append(keys[op.key], porcupine.Operation{Input: op, Call: op.start, Return: end})
	}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		switch porcupine.CheckOperationsTimeout(model, keys[key], proctest.Patience) {
		case porcupine.Ok:
		case porcupine.Illegal:
			var lines strings.Builder
			for _, op := range keys[key] {
				fmt.Fprintf(&lines, "\n%+v", op.Input)
			}
			return fmt.Errorf("%w at key %s:%s", errNotLinearizable, key, &lines)
		default:
			return fmt.Errorf("the checker ran out of time at key %s", key)
		}
	}
	return nil
}

func TestChecker(t *testing.T) {
	reads := func(value int64) operation { return operation{verb: get, answer: answer{true, value}} }
	puts := func(value int64) operation { return operation{verb: put, value: value} }
	lostAdd := operation{verb: add, value: 1, unknown: true}
	for name, test := range map[string]struct {
		history []operation
		want    error
	}{
		"an unknown write that never ran": {[]operation{puts(5), lostAdd, reads(5)}, nil},
		"an unknown write that ran late":  {[]operation{puts(5), lostAdd, reads(5), reads(6)}, nil},
		"an unknown write that ran twice": {[]operation{puts(5), lostAdd, reads(7)}, errNotLinearizable},
		"an unknown write that ran early": {[]operation{puts(5), reads(6), lostAdd}, errNotLinearizable},
		"an unknown write undone":         {[]operation{puts(5), lostAdd, reads(6), reads(5)}, errNotLinearizable},
		"a lost write":                    {[]operation{puts(5), {verb: get}}, errNotLinearizable},
		"a stale read":                    {[]operation{puts(5), puts(6), reads(5)}, errNotLinearizable},
		"an add that ran twice":           {[]operation{{verb: add, value: 1, answer: answer{value: 2}}}, errNotLinearizable},
		"a swap refused":                  {[]operation{puts(5), {verb: cas, old: 5, value: 6}}, errNotLinearizable},
		"a swap of an absent key":         {[]operation{{verb: cas, value: 6, answer: answer{ok: true}}}, errNotLinearizable},
	} {
		for i := range test.history {
			test.history[i].start, test.history[i].end = int64(2*i), int64(2*i+1)
		}
		if err := check(test.history); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", name, err, test.want)
		}
	}
}

// requireDoctoringCaught makes one read of a real history return a value that nobody wrote.
func requireDoctoringCaught(t *testing.T, history []operation) {
	t.Helper()
	doctored := slices.Clone(history)
	i := slices.IndexFunc(doctored, func(op operation) bool { return op.verb == get && op.answer.ok && !op.unknown })
	if i < 0 {
		t.Fatal("no read found a value")
	}
	doctored[i].answer.value = -1
	if err := check(doctored); !errors.Is(err, errNotLinearizable) {
		t.Fatalf("a doctored history was not rejected: %v", err)
	}
}
