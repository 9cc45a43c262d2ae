package admin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/duobft/duobft/internal/host/transport"
	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/membership"
)

const (
	// answerTimeout is how long a replica has for one exchange.
	answerTimeout = 3 * time.Second
	// keyTimeout is how long a replica that answers has to find a new key or USIG.
	keyTimeout    = 5 * time.Second
	retryInterval = 100 * time.Millisecond
)

type answer struct {
	transport.ExchangeReply
	err error
}

// unfit says why the replica that gave an answer cannot work under some rules. It is empty if it can.
func (a answer) unfit(r cluster.Replica, rules cluster.Rules) string {
	switch err := a.Program.CanRun(rules); {
	case a.err != nil:
		return silence(r, a.err)
	case errors.Is(err, cluster.ErrWrongProgram):
		return fmt.Sprintf("%s runs another application (%q, not %q), and runs no commands under these rules until it has the right program", nameOf(r), a.Program.App, rules.App)
	case err != nil:
		return fmt.Sprintf("%s is too old (it has %v, and needs %v), and runs no commands under these rules until it is upgraded", nameOf(r), a.Program, rules)
	}
	return ""
}

func nameOf(r cluster.Replica) string { return fmt.Sprintf("replica %d at %s", r.ID, r.Address) }

func silence(r cluster.Replica, err error) string {
	return fmt.Sprintf("%s does not answer (%.200v)", nameOf(r), err)
}

// ask exchanges history with the replicas, all at once.
func ask(ctx context.Context, replicas []cluster.Replica, history *membership.History) []answer {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	answers := make([]answer, len(replicas))
	var asking sync.WaitGroup
	for i, r := range replicas {
		asking.Go(func() { answers[i].ExchangeReply, answers[i].err = transport.Exchange(ctx, nil, r.Address, history) })
	}
	asking.Wait()
	return answers
}

// pause waits before another attempt, and reports whether there is time left.
func pause(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(retryInterval):
		return true
	}
}

// latest extends a history with all that the replicas can prove. It reports whether any replica of
// the last configuration answered.
func latest(ctx context.Context, history *membership.History) (_ *membership.History, answered bool) {
	verifier := crypt.NewVerifier()
	for {
		before := history
		answered = false
		for _, a := range ask(ctx, history.Current().Peers(), history) {
			history, answered = extend(history, a.Updates, verifier), answered || a.err == nil
		}
		if history == before {
			return history, answered
		}
	}
}

// checkQuorum asks the replicas of the resulting configuration, and refuses the change unless
// N−f answer, can run its rules and hold their listed keys. Otherwise it returns what is wrong with the rest.
// The answers carry no proof, so this guards against mistakes and not against lies.
func (c *Change) checkQuorum(ctx context.Context) ([]string, error) {
	next := c.Result()
	for start := time.Now(); ; {
		var missing []string
		unfit := 0 // these are not worth waiting for, unlike a key
		for i, a := range ask(ctx, next.Replicas, c.History) {
			r := next.Replicas[i]
			switch who, problem := nameOf(r), a.unfit(r, next.InForce()); {
			case problem != "":
				missing, unfit = append(missing, problem), unfit+1
			case !slices.Contains(a.Keys, r.Identity):
				missing = append(missing, who+" does not hold its identity key")
			case !slices.Contains(a.Keys, next.USIG(i)):
				missing = append(missing, who+" has no USIG with its key")
			}
		}
		if len(missing) <= next.Faults {
			return missing, nil
		}
		if unfit > next.Faults || time.Since(start) > keyTimeout || !pause(ctx) {
			return nil, fmt.Errorf("the change is refused, as it would leave no working quorum: %d of its %d replicas are ready, and %d are needed:\n  %s\n"+
				"Nothing was sent. Start them (a new one after `duobft join`) with the right program, and try again",
				next.N()-len(missing), next.N(), next.Quorum(), strings.Join(missing, "\n  "))
		}
	}
}

// ErrUnconfirmed means that an order was sent, and the cluster was not seen to run in time.
var ErrUnconfirmed = errors.New("the outcome is unknown")

// push gives a recovery order to the replicas and reports each one's answer once. It waits until
// they have started a new configuration, which shows that they commit again, and returns that history.
func (c *Change) push(ctx context.Context, report func(id int, outcome string)) (*membership.History, error) {
	verifier, config := crypt.NewVerifier(), c.History.Current()
	ordered, err := c.History.With(c.Encode(), verifier)
	if errors.Is(err, membership.ErrOld) && config.Recoveries.Latest().Digest == c.Recoveries.Latest().Digest {
		ordered = c.History // an earlier attempt has reached some
	} else if err != nil {
		return nil, fmt.Errorf("the order is refused: %w", err)
	}
	took, refused := map[int]bool{}, map[int]bool{}
	for history := ordered; ; {
		for i, a := range ask(ctx, config.Replicas, ordered) {
			history = extend(history, a.Updates, verifier)
			switch id := config.Replicas[i].ID; {
			case a.err != nil || took[id]:
			case a.Epoch.Compare(ordered.Epoch()) >= 0:
				took[id] = true
				delete(refused, id)
				report(id, "took the order")
			case a.Refusal != "" && !refused[id]:
				refused[id] = true
				report(id, fmt.Sprintf("refused the order: %.300q", a.Refusal))
			}
		}
		switch {
		case history.Epoch().Config > config.Number:
			return history, nil
		case len(refused) > config.Faults:
			return nil, fmt.Errorf("%d replicas refused the order, so it cannot take effect: make another with a later --view, and with --discard-last if any took this one", len(refused))
		case !pause(ctx):
			return nil, fmt.Errorf("%w: %d of %d replicas took the order, and the cluster does not run yet; watch `duobft status`", ErrUnconfirmed, len(took), config.N())
		}
	}
}

// recoveryView chooses the view for a recovery order, given the view that each replica claims to be in,
// by id. It is well above those views, and its primary is a replica that answered. Up to f claims
// that are far above the rest are treated as lies.
func recoveryView(config *cluster.Config, claims map[int]uint64) (uint64, error) {
	const (
		margin = 100_000 // a day of view changes, while signatures are collected
		absurd = 1 << 32
	)
	views := slices.Sorted(maps.Values(claims))
	if len(views) < config.Quorum() {
		return 0, fmt.Errorf("only %d replicas told their view, and %d are needed: start the others, or name a view with --view", len(views), config.Quorum())
	}
	vouched := views[len(views)-config.Witnesses()] // a correct replica is at least here
	view := config.Recoveries.Latest().View
	for _, claim := range views {
		if claim <= vouched || claim-vouched < absurd {
			view = max(view, claim)
		}
	}
	for view = min(view, membership.MaxRecoveryView) + margin; ; view++ {
		if _, answered := claims[config.Replicas[config.Primary(0, view)].ID]; answered {
			return view, nil
		}
	}
}
