package reads

import (
	"github.com/duobft/duobft/internal/protocol/crypt"
	"github.com/duobft/duobft/internal/protocol/replica/clients"
	"github.com/duobft/duobft/internal/protocol/replica/env"
)

const (
	// What waits at a Server is bounded in bytes, for each key and for all keys together. A key's first
	// reservedBytes are let in whatever the others hold. Each message counts as messageBytes more.
	keyBytes, allBytes, reservedBytes = 32 << 20, 96 << 20, 16 << 10
	messageBytes                      = 4 << 10
	// serveBudget is how much one Serve may do, in the units of state.MaxBlockWork, so that votes go in between.
	serveBudget = 1 << 20
)

// Server answers the queries and subscriptions of clients. Their keys take turns.
type Server struct {
	Parts
	env     *env.Env
	clients *clients.Table

	accounts map[crypt.PublicKey]*account
	// own is the account of the node's own client, and held the sum of all accounts.
	own  *account
	held int
	// turns has the accounts with jobs, in the order in which they will be served.
	turns []*account

	queries
	subscriptions
}

// account is what one key has waiting.
type account struct {
	held int
	// jobs are ready to run. Each returns the work that it did.
	jobs []func() int
}

// NewServer returns a Server with nothing waiting.
func NewServer(e *env.Env, parts Parts, table *clients.Table) *Server {
	return &Server{
		Parts: parts, env: e, clients: table, accounts: map[crypt.PublicKey]*account{}, own: new(account),
		subscriptions: subscriptions{byID: map[subscriptionID]*subscription{}},
	}
}

// accountOf must be given only the keys of attached routes.
func (s *Server) accountOf(key crypt.PublicKey) *account {
	if s.accounts[key] == nil {
		s.accounts[key] = new(account)
	}
	return s.accounts[key]
}

// hold charges an account for bytes, and reports whether there was room.
func (s *Server) hold(a *account, bytes int) bool {
	if a.held+bytes > keyBytes || a.held+bytes > reservedBytes && s.held+bytes > allBytes {
		return false
	}
	a.held, s.held = a.held+bytes, s.held+bytes
	return true
}

func (s *Server) free(a *account, bytes int) { a.held, s.held = a.held-bytes, s.held-bytes }

func (s *Server) schedule(a *account, job func() int) {
	if a.jobs = append(a.jobs, job); len(a.jobs) == 1 {
		s.turns = append(s.turns, a)
	}
}

// Serve runs some of what is ready, and reports whether there is more.
func (s *Server) Serve() (more bool) {
	s.scheduleQueries()
	s.scheduleSubscriptions()
	for budget := serveBudget; budget > 0 && len(s.turns) > 0 && s.env.Err() == nil; {
		a := s.turns[0]
		job := a.jobs[0]
		a.jobs[0], s.turns[0] = nil, nil
		if a.jobs, s.turns = a.jobs[1:], s.turns[1:]; len(a.jobs) > 0 {
			s.turns = append(s.turns, a)
		}
		budget -= messageBytes + job()
	}
	return len(s.turns) > 0
}

// Heartbeat drops what has waited too long.
func (s *Server) Heartbeat() {
	s.expireQueries()
	s.expireSubscriptions()
}

// Sizes calls visit with the size and the limit of each thing that grows.
func (s *Server) Sizes(visit func(name string, size, limit int)) {
	visit("waiting queries", s.held, allBytes+(len(s.accounts)+1)*reservedBytes)
	visit("views", len(s.views), maxViews)
}
