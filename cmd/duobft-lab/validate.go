package main

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"time"

	"github.com/spf13/cobra"

	"github.com/duobft/duobft/internal/lab/model"
)

// tolerance is how far the model's mean latency may be from the real one.
const tolerance = 0.10

func validateCommand() *cobra.Command {
	var duration time.Duration
	cmd := &cobra.Command{
		Use:   "validate",
		Short: "Check the model's latency against real replicas with the same delays",
		Long: "Runs 4 and then 10 replica processes on loopback, with wide-area delays on every link and one\n" +
			"lightly loaded client in each region, and compares their mean latency with the model's. It fails if\n" +
			"they differ by more than 10%. The replicas share this machine, so it must be otherwise idle.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if duration < time.Second || duration > time.Hour {
				return usageError{fmt.Errorf("--duration is %v: use 1s to 1h", duration)}
			}
			return validate(cmd, duration)
		},
	}
	cmd.Flags().DurationVar(&duration, "duration", 10*time.Second, "how long to measure each size at each level")
	cmd.AddCommand(&cobra.Command{
		Use: "replica DIR", Short: "Run one of the replicas", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return model.ServeDelayed(cmd.Context(), args[0]) },
	})
	return cmd
}

func validate(cmd *cobra.Command, duration time.Duration) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	serve := func(dir string) *exec.Cmd {
		child := exec.Command(self, "validate", "replica", dir)
		child.Stderr = os.Stderr
		return child
	}
	out, worst := cmd.OutOrStdout(), 0.0
	_, _ = fmt.Fprintln(out, "replicas  level     real ms  model ms   error  real commands")
	for _, replicas := range []int{4, 10} {
		comparisons, err := model.Validation{Replicas: replicas, Duration: duration, Costs: model.DefaultCosts(), Serve: serve}.Run(cmd.Context())
		if err != nil {
			return err
		}
		for _, c := range comparisons {
			_, _ = fmt.Fprintf(out, "%8d  %-8v %8.1f %9.1f %+6.1f%% %14d\n", replicas, c.Level, c.RealMs, c.ModelMs, 100*c.Miss(), c.Commands)
			worst = max(worst, math.Abs(c.Miss()))
		}
	}
	if worst > tolerance {
		return fmt.Errorf("the model is off by up to %.1f%%, and should be within %.0f%%: if the machine was busy, run this again when it is idle",
			100*worst, 100*tolerance)
	}
	_, err = fmt.Fprintf(out, "The model is within %.0f%% of every measurement.\n", 100*tolerance)
	return err
}
