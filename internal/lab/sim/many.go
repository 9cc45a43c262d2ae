package sim

import (
	"context"
	"sync"
	"sync/atomic"
)

// RunMany runs count seeds from first on, on several goroutines, until they
// are done or ctx ends. It calls report with each result, one at a time.
func RunMany(ctx context.Context, first uint64, count, workers int, report func(Result)) {
	var (
		started   atomic.Int64
		reporting sync.Mutex
		group     sync.WaitGroup
	)
	for range workers {
		group.Go(func() {
			for i := started.Add(1) - 1; i < int64(count) && ctx.Err() == nil; i = started.Add(1) - 1 {
				result := Run(first+uint64(i), nil)
				reporting.Lock()
				report(result)
				reporting.Unlock()
			}
		})
	}
	group.Wait()
}
