package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/duobft/duobft/internal/protocol/crypt"
)

// Bounds on Settings.Sessions and Settings.CheckpointBytes.
const (
	minSessions        = 4 // a client's margins are quarters of it
	maxSessions        = 1 << 20
	maxCheckpointBytes = 1 << 40
)

// maxPolicyEntries bounds each list in an attestation policy.
const maxPolicyEntries = 64

var (
	// A client's name becomes part of a directory's, and is shown in logs.
	clientName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	hostName   = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$`)
)

// SettingError is a mistake that a reader of files can trace to a line.
type SettingError struct {
	error
	// Setting is its name in the file, such as "window" or "replica.address", and
	// Value tells apart those of one name. Either may be empty.
	Setting, Value string
}

func (e SettingError) Unwrap() error { return e.error }

// Blame makes a SettingError.
func Blame(setting, value, format string, args ...any) error {
	return SettingError{fmt.Errorf(format, args...), setting, value}
}

// replicasPerFault is k in N ≥ kf+1.
func (p Protocol) replicasPerFault() int {
	if p == MinBFT {
		return 2
	}
	return 3
}

// MostFaults is the largest f that n replicas tolerate under the protocol.
func (p Protocol) MostFaults(n int) int { return max(n-1, 0) / p.replicasPerFault() }

// Validate reports the first thing that is wrong with a configuration, and how to put it right.
func (c *Config) Validate() error {
	if err := cmp.Or(c.validateParties(), c.validateClients()); err != nil {
		return err
	}
	return c.validateAddresses()
}

func (c *Config) validateParties() error {
	if c.ID == (crypt.Digest{}) {
		return Blame("id", "", "the cluster id is zero: restore the id that the cluster was made with")
	}
	if err := c.ValidateFor(c.N()); err != nil {
		return err
	}
	for i, replica := range c.Replicas {
		if replica.ID < 0 || replica.ID > MaxID || i > 0 && replica.ID <= c.Replicas[i-1].ID {
			return Blame("replica.id", strconv.Itoa(replica.ID),
				"the replica id %d is repeated, out of order or out of range: give each one of its own, from 0 to %d", replica.ID, MaxID)
		}
	}
	entries := c.Entries()
	switch {
	case len(entries) < 1 || len(entries) > MaxClients:
		return fmt.Errorf("there are %d clients: list 1 to %d (many processes can share one)", len(entries), MaxClients)
	case len(c.Admins) > MaxAdmins:
		return fmt.Errorf("there are %d administrators: list at most %d", len(c.Admins), MaxAdmins)
	case c.Threshold < min(1, len(c.Admins)) || c.Threshold > len(c.Admins):
		return Blame("threshold", "", "the threshold is %d: with %d administrators, use %d to %[2]d", c.Threshold, len(c.Admins), min(1, len(c.Admins)))
	}
	return cmp.Or(c.validateObservers(), validateNames("client", entries), validateNames("administrator", c.Admins), c.validateKeys(), c.Attestation.validate())
}

func (a *Attestation) validate() error {
	const year = 365 * 24 * 60 * 60
	switch {
	case a == nil:
		return nil
	case a.Interval < 1 || a.Interval > year:
		return fmt.Errorf("the interval between readmissions is %d s: use 1 s to a year", a.Interval)
	case len(a.Measurements) > maxPolicyEntries || len(a.Statuses) > maxPolicyEntries:
		return fmt.Errorf("the attestation policy is too long: list at most %d measurements, and as many statuses", maxPolicyEntries)
	}
	return a.Validate()
}

// ValidateFor checks the settings alone, for a cluster of n replicas.
func (s Settings) ValidateFor(n int) error {
	switch {
	case s.Protocol != DuoBFT && s.Protocol != MinBFT:
		return Blame("protocol", "", "protocol is %q: use %q or %q", s.Protocol, DuoBFT, MinBFT)
	case s.Votes != VotesAll && s.Votes != VotesLinear:
		return Blame("votes", "", "votes is %q: use %q or %q", s.Votes, VotesAll, VotesLinear)
	case s.Primaries != PrimariesOne && s.Primaries != PrimariesAll:
		return Blame("primaries", "", "primaries is %q: use %q or %q", s.Primaries, PrimariesOne, PrimariesAll)
	case n < 1 || n > MaxReplicas:
		return fmt.Errorf("there are %d replicas: use 1 to %d (4 tolerate one fault)", n, MaxReplicas)
	case s.Faults < 0 || s.Faults > MaxReplicas:
		return Blame("faults", "", "faults is %d: with %d replicas, use 0 to %d", s.Faults, n, s.Protocol.MostFaults(n))
	case s.Faults > s.Protocol.MostFaults(n):
		k := s.Protocol.replicasPerFault()
		return Blame("faults", "", "%d replicas are too few for faults = %d, as %s needs N >= %df+1: use at least %d replicas, or lower faults to %d",
			n, s.Faults, s.Protocol, k, k*s.Faults+1, s.Protocol.MostFaults(n))
	case s.Chains < 1 || s.Chains > MaxChains:
		return Blame("chains", "", "chains is %d: use 1 to %d", s.Chains, MaxChains)
	case s.Primaries == PrimariesAll && s.Chains == 1:
		return Blame("primaries", "", "primaries is %q, but a single chain has a single primary: raise chains (to %d, say), or set primaries to %q",
			PrimariesAll, max(n, 2), PrimariesOne)
	case s.Window < 1 || s.Window > MaxWindow:
		return Blame("window", "", "window is %d: use 1 to %d (the default is %d)", s.Window, MaxWindow, DefaultWindow)
	case s.CheckpointBytes < 1 || s.CheckpointBytes > maxCheckpointBytes:
		return Blame("checkpoint_bytes", "", "checkpoint_bytes is %d: use 1 to %d (the default is %d)", s.CheckpointBytes, uint64(maxCheckpointBytes), DefaultCheckpointBytes)
	case s.Sessions < minSessions || s.Sessions > maxSessions:
		return Blame("sessions", "", "sessions is %d: use %d to %d (the default is %d)", s.Sessions, minSessions, maxSessions, DefaultSessions)
	}
	return nil
}

func (c *Config) validateAddresses() error {
	owners := make(map[string]int, c.N())
	for _, replica := range c.Replicas {
		id := replica.ID
		address, err := canonicalAddress(replica.Address)
		if err != nil {
			return Blame("replica.address", replica.Address, "the address of replica %d, %q, %w", id, replica.Address, err)
		}
		if other, taken := owners[address]; taken {
			return Blame("replica.address", replica.Address,
				"replicas %d and %d both have the address %s: give each a host or port of its own", other, id, replica.Address)
		}
		owners[address] = id
	}
	return nil
}

// canonicalAddress gives one spelling of an address, so that duplicates show.
func canonicalAddress(address string) (string, error) {
	host, portText := splitAddress(address)
	if host == "" {
		return "", errors.New("is not host:port: write it like node1.example.org:7400 or [2001:db8::1]:7400")
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || port == 0 {
		return "", errors.New("has a bad port: use 1 to 65535")
	}
	ip, err := netip.ParseAddr(host)
	switch {
	case err == nil && ip.IsUnspecified():
		return "", errors.New("names no host: give the address at which the others reach it")
	case err == nil && (ip.Zone() == "" || hostName.MatchString(ip.Zone())):
		host = ip.Unmap().String()
	case !hostName.MatchString(host):
		return "", errors.New("has a bad host: use a DNS name or an IP address")
	}
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	return strings.ToLower(host) + ":" + strconv.FormatUint(port, 10), nil
}

var hostAndPort = regexp.MustCompile(`^(?:\[([^\[\]]*)\]|([^\[\]:]*)):([^\[\]:]*)$`)

// splitAddress agrees with net.SplitHostPort, which a pure package cannot import. The host is empty on an error.
func splitAddress(address string) (host, port string) {
	if parts := hostAndPort.FindStringSubmatch(address); parts != nil {
		return parts[1] + parts[2], parts[3]
	}
	return "", ""
}

func validateNames(role string, holders []Client) error {
	seen := make(map[string]bool, len(holders))
	for _, holder := range holders {
		if !clientName.MatchString(holder.Name) {
			return Blame(role+".name", holder.Name,
				"the %s name %q is not allowed: use 1 to 64 letters, digits, dots, dashes or underscores, starting with a letter or digit", role, holder.Name)
		}
		folded := strings.ToLower(holder.Name)
		if seen[folded] {
			return Blame(role+".name", holder.Name, "two %ss are named %q: give each a name of its own, which differs in more than case", role, holder.Name)
		}
		seen[folded] = true
	}
	return nil
}

// validateKeys refuses a key in two roles: its holder would count twice.
func (c *Config) validateKeys() error {
	roles := make(map[crypt.PublicKey]string, 2*c.N()+len(c.Clients))
	var first error
	claim := func(key crypt.PublicKey, role string) {
		switch other, taken := roles[key]; {
		case first != nil:
		case key == crypt.PublicKey{}:
			first = fmt.Errorf("%s is zero: put in the public key", role)
		case taken:
			first = Blame("", key.String(), "%s is the same as %s: give each a key of its own", role, other)
		}
		roles[key] = role
	}
	for _, replica := range c.Replicas {
		claim(replica.Identity, fmt.Sprintf("the identity key of replica %d", replica.ID))
		claim(replica.USIG, fmt.Sprintf("the USIG key of replica %d", replica.ID))
	}
	for _, admin := range c.Admins {
		claim(admin.Key, fmt.Sprintf("the key of administrator %q", admin.Name))
	}
	for _, client := range c.Entries() {
		claim(client.Key, fmt.Sprintf("the key of client %q", client.Name))
	}
	return first
}
