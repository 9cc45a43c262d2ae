package paper

import (
	"encoding/csv"
	"io"
	"strconv"
)

// writeCSV writes a row for each point of each experiment.
func (r *Results) writeCSV(w io.Writer) error {
	header := []string{
		"experiment", "protocol", "replicas", "batch", "crashed", "hybrid_percent", "ops_per_second", "mean_ms",
		"hybrid_ms", "final_ms", "light_clients", "light_ops_per_second", "peak_clients", "peak_mean_ms",
		"peak_cpu", "peak_link", "saturated", "view_changes",
	}
	for _, name := range r.options.Regions.Names {
		// With a prefix, no spreadsheet takes a region's name for a formula.
		header = append(header, "ms_"+name)
	}
	rows := [][]string{header}
	for _, e := range r.options.Plan.experiments() {
		for _, p := range e.points() {
			m := r.measured[p]
			row := []string{
				e.id, string(p.protocol), strconv.Itoa(p.replicas), strconv.Itoa(p.batch), strconv.Itoa(p.crashed()),
				strconv.Itoa(p.hybridPercent), decimal(m.peak.OpsPerSecond, 0), latency(m.light.MeanMs),
				latency(m.light.HybridMs), latency(m.light.FinalMs), strconv.Itoa(m.light.clients), decimal(m.light.OpsPerSecond, 0),
				strconv.Itoa(m.peak.clients), latency(m.peak.MeanMs), decimal(m.peak.PrimaryCPU, 2), decimal(m.peak.PrimaryLink, 2),
				strconv.FormatBool(m.saturated), strconv.Itoa(m.peak.ViewChanges),
			}
			regions := make([]string, len(r.options.Regions.Names))
			for i, ms := range m.light.RegionMs {
				regions[i] = latency(ms)
			}
			rows = append(rows, append(row, regions...))
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}

func decimal(value float64, places int) string { return strconv.FormatFloat(value, 'f', places, 64) }

// latency is empty where no command was answered, as zero would pass for a measurement.
func latency(ms float64) string {
	if ms > 0 {
		return decimal(ms, 1)
	}
	return ""
}
