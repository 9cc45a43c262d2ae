package clients

import "github.com/duobft/duobft/internal/protocol/wire"

// since is the first wire version that has a message. Neither end lets it onto an older link. Answers
// need no such check, because a newer one is only ever sent in reply to one of these.
func since(m wire.ToReplica) int {
	switch m.(type) {
	case *wire.Query, *wire.Subscribe, *wire.Mute, *wire.Tunnel:
		return 2
	}
	return wire.OldestVersion
}
