package main

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// maxReason bounds how much of an answer is shown.
const maxReason = 1 << 10

func healthCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "health URL",
		Short: "Probe a replica's or a gateway's /healthz or /readyz",
		Long: `Exits 0 if URL answers 200, and otherwise 1 with the reason. It is for containers
that have no shell or curl. It uses no proxy and follows no redirect.`,
		Example: "  duobft health http://127.0.0.1:7500/readyz",
		Args:    operands(1, 1),
	}
	timeout := cmd.Flags().Duration("timeout", 3*time.Second, "how long to wait for the answer")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if u, err := url.Parse(args[0]); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
			return usageError("%q is not a URL: write one such as http://127.0.0.1:7500/readyz", args[0])
		}
		if *timeout <= 0 {
			return usageError("--timeout is %v: use a duration such as 3s", *timeout)
		}
		prober := http.Client{
			Transport: &http.Transport{DisableKeepAlives: true}, Timeout: *timeout,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}
		response, err := prober.Get(args[0])
		if err != nil {
			return fmt.Errorf("%w; check that the process runs, and that this is its metrics address", err)
		}
		defer func() { _ = response.Body.Close() }()
		if response.StatusCode != http.StatusOK {
			reason, _ := io.ReadAll(io.LimitReader(response.Body, maxReason)) // the status is the verdict
			return fmt.Errorf("%s answered %d: %s", args[0], response.StatusCode, strings.TrimSpace(string(reason)))
		}
		fmt.Fprintln(cmd.OutOrStdout(), "ok")
		return nil
	}
	return cmd
}
