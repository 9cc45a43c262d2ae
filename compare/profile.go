package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime/pprof"
	"time"

	"github.com/duobft/duobft/compare/internal/proc"
	"golang.org/x/sync/errgroup"
)

// profiled calls measure. With --profile, it meanwhile takes a CPU profile of this process and of each
// of DuoBFT's. A server's profile lasts whole seconds, so a shorter measurement is repeated until it is done.
func (r *run) profiled(ctx context.Context, group *proc.Group, name string, measure func() error) (err error) {
	servers := group.Profiled()
	if len(servers) == 0 {
		return measure()
	}
	create := func(process string) (*os.File, error) {
		return os.Create(filepath.Join(r.profile, name+"."+process+".pprof"))
	}
	own, err := create("load")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, own.Close()) }()
	if err := pprof.StartCPUProfile(own); err != nil {
		return err
	}
	defer pprof.StopCPUProfile()

	length := max(r.duration.Truncate(time.Second), time.Second)
	var fetches errgroup.Group
	for process, address := range servers {
		fetches.Go(func() error {
			file, err := create(process)
			if err == nil {
				err = errors.Join(fetchProfile(ctx, file, address, length), file.Close())
			}
			if err != nil {
				return fmt.Errorf("profiling %s: %w", process, err)
			}
			return nil
		})
	}
	for end := time.Now().Add(length); err == nil && time.Now().Before(end); {
		err = measure()
	}
	return errors.Join(err, fetches.Wait())
}

func fetchProfile(ctx context.Context, out io.Writer, address string, length time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, length+callTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%.0f", address, length.Seconds()), nil)
	if err != nil {
		return err
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode != http.StatusOK {
		return errors.New(reply.Status)
	}
	_, err = io.Copy(out, reply.Body)
	return err
}
