// Package bench puts a closed-loop write load on anything that can store a
// value under a key, and measures throughput and latency.
package bench

import (
	"context"
	crand "crypto/rand"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// KeyPrefix starts every key that a run writes.
const KeyPrefix = "bench/"

// errorPause keeps a client whose writes fail at once from spinning.
const errorPause = 10 * time.Millisecond

// Write is one operation. Key and Value are reused once the Target returns.
type Write struct {
	// Client is the loop that makes it, from 0 to Load.Clients-1.
	Client     int
	Key, Value []byte
	// Hybrid asks for the early level, in a system that has one.
	Hybrid bool
}

// Target does a write, and returns when it is acknowledged. It is called concurrently.
type Target func(ctx context.Context, w Write) error

// Load describes a run.
type Load struct {
	// Clients is how many writes are in flight.
	Clients int
	// Size is the length of each value. Values are random, so they do not compress.
	Size int
	// Keys is how many keys the writes fall on at random. With 0, every key is new.
	Keys          int
	HybridPercent int
	// Duration is how long new writes start, and Timeout how long each may take.
	Duration, Timeout time.Duration
}

// Result is what a run measured. Failed writes count only as Errors.
type Result struct {
	OpsPerSecond float64 `json:"ops_per_second"`
	Errors       int     `json:"errors"`
	Hybrid       Latency `json:"hybrid"`
	BFT          Latency `json:"bft"`
	// Seconds includes the wait for the last writes.
	Seconds    float64 `json:"seconds"`
	FirstError error   `json:"-"`
}

type run struct {
	Load
	target  Target
	prefix  string
	end     time.Time
	nextKey atomic.Uint64

	mu          sync.Mutex
	hybrid, bft *Histogram
	result      Result
}

// Run drives the target. Ending ctx ends the run early, and writes cut short by that are not counted.
func Run(ctx context.Context, load Load, target Target) Result {
	r := &run{Load: load, target: target, prefix: KeyPrefix, hybrid: NewHistogram(), bft: NewHistogram()}
	if load.Keys == 0 {
		seed := randomSeed()
		r.prefix = fmt.Sprintf("%s%s/", KeyPrefix, hex.EncodeToString(seed[:6]))
	}
	start := time.Now()
	r.end = start.Add(load.Duration)
	var loops sync.WaitGroup
	for client := range load.Clients {
		loops.Go(func() { r.loop(ctx, client) })
	}
	loops.Wait()
	r.result.Seconds = time.Since(start).Seconds()
	r.result.Hybrid, r.result.BFT = r.hybrid.Latency(), r.bft.Latency()
	if done := r.result.Hybrid.Count + r.result.BFT.Count; done > 0 {
		r.result.OpsPerSecond = float64(done) / r.result.Seconds
	}
	return r.result
}

func (r *run) loop(ctx context.Context, client int) {
	source := rand.NewChaCha8(randomSeed())
	random := rand.New(source)
	w := Write{Client: client, Key: []byte(r.prefix), Value: make([]byte, r.Size)}
	for ctx.Err() == nil && time.Now().Before(r.end) {
		w.Key = strconv.AppendUint(w.Key[:len(r.prefix)], r.keyNumber(random), 10)
		w.Hybrid = random.IntN(100) < r.HybridPercent
		_, _ = source.Read(w.Value) // documented never to fail

		limited, cancel := context.WithTimeout(ctx, r.Timeout)
		sent := time.Now()
		err := r.target(limited, w)
		took := time.Since(sent)
		cancel()
		if err != nil && ctx.Err() != nil {
			return
		}
		r.record(w.Hybrid, took, err)
		if err != nil {
			time.Sleep(errorPause)
		}
	}
}

func (r *run) keyNumber(random *rand.Rand) uint64 {
	if r.Keys == 0 {
		return r.nextKey.Add(1)
	}
	return random.Uint64N(uint64(r.Keys))
}

func (r *run) record(hybrid bool, took time.Duration, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case err != nil:
		if r.result.Errors++; r.result.FirstError == nil {
			r.result.FirstError = err
		}
	case hybrid:
		r.hybrid.Add(took)
	default:
		r.bft.Add(took)
	}
}

func randomSeed() (seed [32]byte) {
	_, _ = crand.Read(seed[:]) // documented never to fail
	return seed
}
