package proc

import (
	"context"
	"time"
)

const (
	// quiet is longer than the 100 ms after which etcd commits its store.
	quiet       = 500 * time.Millisecond
	settleLimit = 5 * time.Second
)

// Written is how many bytes the living processes have sent to the disk, by the kernel's count.
func (g *Group) Written() (total int64, err error) {
	counts, err := g.each("io", "\nwrite_bytes:")
	for _, count := range counts {
		total += count
	}
	return total, err
}

// Settle waits until the processes stop writing, or for a few seconds if they go on, and returns Written.
func (g *Group) Settle(ctx context.Context) (int64, error) {
	before := int64(-1)
	for end := time.Now().Add(settleLimit); ; {
		now, err := g.Written()
		if err != nil || now == before || time.Now().After(end) {
			return now, err
		}
		if err := Sleep(ctx, quiet); err != nil {
			return 0, err
		}
		before = now
	}
}

// Sleep waits for d, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
